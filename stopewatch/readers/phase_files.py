"""The phase files of NonLinLoc (NLLOC_OBS and .hyp) and of hypoDD. Their times are UTC."""

import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from stopewatch.events import Event
from stopewatch.files.numbers import finite
from stopewatch.files.text import FileError
from stopewatch.files.times import assembled, full_year
from stopewatch.readers.rules import Reading

_GAP = r"[ \t]+"
NONLINLOC = re.compile(
    rf"(?mi)^[ \t]*((\S+{_GAP}){{6}}\d{{8}}{_GAP}\d{{1,4}}{_GAP}\S+{_GAP}[A-Z]{{3}}\s|NLLOC \")"
)
HYPODD = re.compile(rf"(?m)^[ \t]*#[ \t]*\d{{2,4}}({_GAP}\d\d?){{4}}({_GAP}[-+.\deE]+){{8}}{_GAP}\S+[ \t]*$")
HYPO71 = re.compile(r"(?m)^.{4}[ IEie][Pp].[ \d] [ \d]{10}[ \d]{2}[.\d]\d\d")


def _lines(text: str) -> Iterator[tuple[str, str, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        yield f"line {number}", line, line.split(None, 40)


def nonlinloc(text: str, reading: Reading) -> Iterator[Event]:
    """In NLLOC_OBS a blank line ends an event. A .hyp file has the same lines, within PHASE blocks."""
    located = bool(re.search(r'(?m)^[ \t]*NLLOC "', text))
    name, start, inside, begun = None, "", not located, False
    picks: list[dict[str, Any]] = []
    for where, _, fields in _lines(text + "\n"):
        word = fields[0].upper() if fields else ""
        ends = word == "END_NLLOC" if located else word in ("", "!END_EVENT", "!END_FILE", "PUBLIC_ID")
        if located and word == "NLLOC":
            if begun:
                break
            begun = True
        if ends and (start or begun):
            if picks or name:
                yield reading.event(start or where, name, picks)
            else:
                reading.left_out["event(s) with no usable pick"] += 1
            name, start, picks, inside, begun = None, "", [], not located, False
        if word == "PUBLIC_ID":
            name = public_id(fields[1]) if fields[1:] and fields[1] != "None" else None
        elif word in ("PHASE", "END_PHASE"):
            inside = word == "PHASE" or not located
        elif inside and word and not ends and not word.startswith("#"):
            start = start or where
            picks += _observation(fields, where, reading)
    if begun or start:
        raise FileError(f"{where}: an event has no END_NLLOC; the file is cut short")


def public_id(name: str) -> str:
    """A resource's id, without the empty parts that cannot stand in a URL."""
    return re.sub("/+", "/", name.strip()).strip("/")


def _observation(fields: list[str], where: str, reading: Reading) -> list[dict[str, Any]]:
    fields = fields[: fields.index(">")] if ">" in fields else fields
    if len(fields) < 11 or not re.fullmatch(r"\d{8} \d{1,4}", " ".join(fields[6:8])):
        raise FileError(
            f"{where}: it is not an NLLOC_OBS line: station, instrument, component, onset, phase, first "
            "motion, date, hour and minute, seconds, error type and error"
        )
    day, minute = fields[6], int(fields[7])
    parts = [int(day[:4]), int(day[4:6]), int(day[6:]), *divmod(minute, 100), finite(fields[8], where)]
    if len(fields) > 14 and finite(fields[14], where) == 0:
        reading.left_out["pick(s) of zero weight"] += 1
        return []
    return reading.picks(where, fields[:1], fields[4], assembled(where, parts), finite(fields[10], where))


def hypodd(text: str, reading: Reading) -> Iterator[Event]:
    """A line that starts with # gives the origin time and the id; those below it give travel times."""
    head: list[str] = []
    picks: list[dict[str, Any]] = []
    start, origin = "", None
    for where, line, fields in _lines(text):
        if HYPODD.match(line):
            if head:
                yield _hypodd_event(head, picks, start, reading)
            head, picks, start = line.replace("#", " ", 1).split(), [], where
            year, *rest = (finite(field, where) for field in head[:6])
            origin = assembled(where, [full_year(year), *rest])
        elif re.match(r"\s*#\s*\d+\s+\d", line):
            raise FileError(f"{where}: a hypoDD event line has 14 fields, from the year to the id")
        elif fields and not fields[0].startswith("#"):
            if len(fields) != 4 or origin is None or abs(travel := finite(fields[1], where)) > 3600:
                raise FileError(f"{where}: it is not a hypoDD pick: station, travel time, weight and phase")
            if not (weight := abs(finite(fields[2], where))):
                reading.left_out["pick(s) of zero weight"] += 1
                continue
            sigma = None if weight == 1 else reading.rules.pick_sigma / weight
            picks += reading.picks(where, fields[:1], fields[3], origin + timedelta(seconds=travel), sigma)
    yield _hypodd_event(head, picks, start, reading)


def _hypodd_event(head: list[str], picks: list[dict[str, Any]], where: str, reading: Reading) -> Event:
    # The field cannot be empty, so a magnitude of exactly zero stands for none.
    return reading.event(where, head[13], picks, magnitude=finite(head[9], where) or None)
