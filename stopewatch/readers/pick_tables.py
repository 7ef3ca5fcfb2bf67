"""Pick tables: a row for each pick, or a row for each sensor with a P and an S time."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from statistics import median
from typing import Any

from stopewatch.events import Event
from stopewatch.files import sheets
from stopewatch.files.text import FileError, shown
from stopewatch.files.times import Times, full_year, refuse_rounded
from stopewatch.readers.rules import Reading

_PER_PHASE = {
    "time": r"|time|datetime|timestamp",
    "hour": r"hours?|hr|hh",
    "minute": r"minutes?|mins?",
    "second": r"seconds?|secs?|ss",
    "sigma": r"(time)?(sigma|error|err|uncertainty|unc|std)",
}
_HEADINGS = _PER_PHASE | {
    "event": r"(event|evt|ev)(id|name|no|number)?",
    "id": r"id",
    "sensor": r"sta|stn|(sensor|station|site|geophone|receiver)(id|code|name|no|number)?",
    "phase": r"phase(hint|type|name)?|wave(type)?",
    "date": r"date",
    "year": r"year|yr|yyyy",
    "month": r"month",
    "day": r"day|dd",
    "kind": r"kind",
    "magnitude": r"magnitude|mag",
    "energy": r"energy",
    **{f"source_{part}": rf"(source|blast){part}" for part in ("x", "y", "z", "time")},
}
_TEXT = ("event", "sensor", "phase", "kind", "date", "time", "p_time", "s_time", "source_time")
_SCALES = {"ms": 1e-3, "us": 1e-6, "kj": 1e3, "km": 1e3, "ft": 0.3048, "cm": 0.01, "mm": 0.001}
_EMPTY = {"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none"}
_SURE = 9  # picks, at which one event's times cannot all look rounded by chance
_LONGEST = timedelta(minutes=10)  # from an event's first pick to its last


def _heading(cell: str, wide: bool) -> tuple[str | None, str | None]:
    """A heading's role and unit. Where no column gives the phase, a lone s is one, and not seconds."""
    words, unit = sheets.words(cell)
    marks = ("ms", "us", "utc", "gmt", "m", "km", "ft", "j", "kj", *(() if wide else ("s",)))
    if len(words) > 1 and words[-1] in marks:
        unit = sheets.unit_named(words.pop())
    if wide and len(words) == 1 and (joined := re.fullmatch(r"([ps])(time|pick|arrival)|t([ps])", words[0])):
        words = [joined[1] or joined[3]]
    phases = [word for word in words if wide and word in ("p", "s")]
    name = "".join(word for word in words if word not in (*phases, "arr", "arrival", "pick"))
    if not words or len(phases) > 1 or (not name and words == ["pick"]) or words == ["pick", "id"]:
        return None, None
    roles = _PER_PHASE if phases else _HEADINGS
    role = next((role for role, pattern in roles.items() if re.fullmatch(pattern, name)), None)
    return role and "_".join([*phases, role]), unit


def _candidates(header: list[str], reading: Reading) -> dict[str, list[int]]:
    chosen: dict[str, list[int]] = {
        role: columns
        for role, name in reading.files.columns.items()
        if (columns := sheets.columns_named(header, name))
    }
    wide = "phase" not in chosen and not any(_heading(cell, False)[0] == "phase" for cell in header)
    found = defaultdict(list)
    for place, cell in enumerate(header):
        if (role := _heading(cell, wide)[0]) and [place] not in chosen.values():
            found[role].append(place)
    if ids := found.pop("id", None):
        found.setdefault("event", ids)
    return dict(found) | chosen


def is_header(header: list[str], reading: Reading) -> bool:
    found = _candidates(header, reading).keys()
    timed = {"time", "second"} if "phase" in found else {"p_time", "s_time", "p_second", "s_second"}
    return "sensor" in found and bool(timed & found)


def read(sheet: sheets.Sheet, reading: Reading) -> Iterator[Event]:
    table = _Table(sheet, reading)
    picks: dict[str, list[dict[str, Any]]] = {}
    facts: dict[str, dict[str, Any]] = defaultdict(dict)
    starts: dict[str, str] = {}
    for row in sheet.rows:
        name, where = table.event(row), sheet.where(row[0])
        starts.setdefault(name, where)
        picks.setdefault(name, []).extend(table.picks(row))
        for key, value in table.facts(row).items():
            if facts[name].setdefault(key, value) != value:
                raise FileError(f"{where}: the {key} differs from that in an earlier row of the same event")
    _check_times(picks, reading)
    for name, own in picks.items():
        if not name and len({(pick["sensor"], pick["phase"]) for pick in own}) < len(own):
            raise FileError(
                "a sensor has two picks of a phase, and no column tells events apart; "
                "name one as files.columns.event"
            )
        source = {key[7:]: facts[name].pop(key) for key in list(facts[name]) if key.startswith("source_")}
        yield reading.event(starts[name], name, own, source=source or None, **facts[name])


def _check_times(events: dict[str, list[dict[str, Any]]], reading: Reading) -> None:
    every = [pick for picks in events.values() for pick in picks]
    if len(every) > 5 and len(every) == len(events):
        raise FileError("each row has an id of its own, so it is no event's; name one as files.columns.event")
    groups = [("its", every)] * (len(every) > 2)
    groups += [(f"the event {shown(name)}: its", own) for name, own in events.items() if len(own) >= _SURE]
    for whose, picks in groups:
        sigma = median(pick.get("sigma", reading.rules.pick_sigma) for pick in picks)
        refuse_rounded([pick["time"] for pick in picks], sigma, whose)
    for name, picks in events.items():
        times = sorted(pick["time"] for pick in picks)
        # A stray pick is the filter's to judge. Two events under one id would lose one of them.
        if len(times) > 5 and times[-3] - times[2] > _LONGEST:
            raise FileError(
                f"the picks of the event {shown(name)} span {times[-1] - times[0]}; is its id reused?"
            )


class _Table:
    def __init__(self, sheet: sheets.Sheet, reading: Reading) -> None:
        found = _candidates(sheet.header, reading)
        self._sheet, self._reading, self._wide = sheet, reading, "phase" not in found
        self._columns = {role: sheet.only(role, columns, "files.columns") for role, columns in found.items()}
        self._units = {role: _heading(sheet.header[at], self._wide)[1] for role, at in self._columns.items()}
        numeric = [column for role, column in self._columns.items() if role not in _TEXT]
        dated = [column for role, column in self._columns.items() if role.endswith(("date", "time"))]
        self._numbers = sheet.numbers(numeric, reading.files.decimal)
        self._times = Times(reading.files, (cell for column in dated for cell in sheet.cells(column)))

    def _cell(self, row: sheets.Row, role: str) -> str:
        cell = row[1][self._columns[role]] if role in self._columns else ""
        return "" if role not in ("event", "sensor") and cell.lower() in _EMPTY else cell

    def _where(self, row: sheets.Row, role: str) -> str:
        return self._sheet.where(row[0], self._columns.get(role))

    def _number(self, row: sheets.Row, role: str) -> float:
        if role not in self._columns:
            raise FileError(f"no column gives the {role}; name one as files.columns.{role}")
        value = self._numbers.read(row[1][self._columns[role]], self._where(row, role))
        if abs(value) > 1e30:
            raise FileError(f"{self._where(row, role)}: {value:g} is out of range")
        return value * _SCALES.get(self._units[role] or "", 1)

    def event(self, row: sheets.Row) -> str:
        if "event" in self._columns and not self._cell(row, "event"):
            raise FileError(f"{self._where(row, 'event')}: it is empty; every row needs its event's id")
        return str(self._cell(row, "event"))

    def facts(self, row: sheets.Row) -> dict[str, Any]:
        numeric = ("magnitude", "energy", "source_x", "source_y", "source_z")
        facts: dict[str, Any] = {role: self._number(row, role) for role in numeric if self._cell(row, role)}
        if kind := self._cell(row, "kind"):
            facts["kind"] = kind.lower()
        if self._cell(row, "source_time"):
            facts["source_time"] = self._stamp(row, "source_time")
        return facts

    def picks(self, row: sheets.Row) -> list[dict[str, Any]]:
        where, times, picks = self._sheet.where(row[0]), {}, []
        if not self._wide and not self._cell(row, "phase"):
            raise FileError(f"{self._where(row, 'phase')}: it is empty")
        for prefix in ("p_", "s_") if self._wide else ("",):
            if self._cell(row, prefix + "time") or self._cell(row, prefix + "second"):
                times[prefix] = self._time(row, prefix)
        if not times:
            self._reading.left_out["row(s) with no time"] += 1
        if len(times) == 2:
            # The two share a minute, an hour or a date, and the S wave may come in the next one.
            spans = (timedelta(minutes=1), timedelta(hours=1), timedelta(days=1))
            own = sum(f"s_{part}" in self._columns for part in ("minute", "hour"))
            span = spans[2 if "s_time" in self._columns else own]
            if timedelta(0) < times["s_"] + span - times["p_"] < timedelta(seconds=20):
                times["s_"] += span
        for prefix, time in times.items():
            role = self._own(prefix, "sigma")
            sigma = self._number(row, role) if self._cell(row, role) else None
            phase = prefix[:1] or self._cell(row, "phase")
            picks += self._reading.picks(where, [str(self._cell(row, "sensor"))], phase, time, sigma)
        return picks

    def _own(self, prefix: str, role: str) -> str:
        return prefix + role if prefix + role in self._columns else role

    def _date(self, row: sheets.Row) -> str:
        if "date" in self._columns or "year" not in self._columns:
            return self._cell(row, "date")
        year, month, day = (self._number(row, part) for part in ("year", "month", "day"))
        return f"{full_year(year):04d}-{month:02g}-{day:02g}"

    def _is_utc(self, role: str) -> bool:
        return "utc" in (self._units.get(role), self._units.get("date"), self._units.get("hour"))

    def _stamp(self, row: sheets.Row, role: str) -> datetime:
        text = self._cell(row, role)
        if re.match(r"\d\d?:\d\d:", text):
            text = f"{self._date(row)} {text}".strip()
        return self._times.read(text, self._where(row, role), utc=self._is_utc(role))

    def _time(self, row: sheets.Row, prefix: str) -> datetime:
        if self._cell(row, prefix + "time"):
            return self._stamp(row, prefix + "time")
        where, seconds = self._where(row, prefix + "second"), self._number(row, prefix + "second")
        clock = [*(self._number(row, self._own(prefix, part)) for part in ("hour", "minute")), seconds]
        if not (date := self._date(row)):
            raise FileError(f"{where}: it has no date; name a column as files.columns.date")
        return self._times.read(date, where, utc=self._is_utc(prefix + "second"), clock=clock)
