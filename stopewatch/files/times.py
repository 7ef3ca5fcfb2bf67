"""Dates and times as people and spreadsheets spell them. Nothing that is ambiguous is guessed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal

from stopewatch.events import from_microseconds, to_microseconds
from stopewatch.files.text import FileError, shown
from stopewatch.settings.files import Spelling, zone_named

_MONTHS = "january february march april may june july august september october november december"
_DATE = r"(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})|(\d{4})(\d\d)(\d\d)"
_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d*)?))?|(\d\d)(\d\d)(\d\d(?:[.,]\d*)?)"
_ZONE = r"(z|utc|gmt)? ?(?:([+-])(\d\d?):?(\d\d)?)?"
_STAMP = re.compile(rf"(?:[a-z]{{3,9}},? )??(?:{_DATE})(?:(?:t|,? |_)(?:{_CLOCK}) ?([ap]m)?)? ?{_ZONE}")
_STEPS = (60_000_000, 1_000_000, 100_000, 10_000, 1000)  # microseconds
_SLACK = 6  # microseconds: a workbook keeps a date to 15 digits


def _parts(text: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(" ".join(unicodedata.normalize("NFKC", text[:100]).lower().split()))


def assembled(where: str, parts: Sequence[float], zone: tzinfo | None = UTC) -> datetime:
    """From year, month, day, hour, minute and seconds. Programs let the seconds run past 60, or below 0."""
    try:
        if any(part % 1 for part in parts[:5]) or abs(parts[5]) > 3600 or not 1900 <= parts[0] < 2200:
            raise ValueError
        year, month, day, hour, minute = map(int, parts[:5])
        return datetime(year, month, day, hour, minute, tzinfo=zone) + timedelta(seconds=parts[5])
    except (ValueError, OverflowError):
        spelled = " ".join(f"{part:g}" for part in parts)
        raise FileError(f"{where}: {spelled} is no year, month, day, hour, minute and second") from None


class Times:
    """Reads the times of one file. `samples` are its dates, of which one may show whether days come first."""

    def __init__(self, spelling: Spelling, samples: Iterable[str] = ()) -> None:
        self._zone = zone_named(spelling.time_zone) if spelling.time_zone else None
        orders = set()
        for found in map(_parts, {sample[:10] for sample in samples}):
            if found and found[1] and (found[1] + found[2]).isdigit() and len(found[1]) < 3:
                orders |= {order for order, n in (("dmy", 1), ("mdy", 2)) if int(found[n]) > 12}
        self._stated = spelling.date_order
        self._order = spelling.date_order or (orders.pop() if len(orders) == 1 else None)

    def read(self, text: str, where: str, *, utc: bool = False, clock: Sequence[float] = ()) -> datetime:
        """A date and time, or a date with `clock` as its hour, minute and seconds."""
        if not clock and re.fullmatch(r"[1-7]\d{9}([.,]\d*)?", text):
            return from_microseconds(round(Decimal(text.replace(",", ".")) * 1_000_000))
        if not (found := _parts(text)):
            raise FileError(f"{where}: {shown(text)} {_diagnosis(text)}")
        hour, minute, second = found.group(7, 8, 9) if found[7] else found.group(10, 11, 12)
        if hour and not clock:
            clock = [int(hour), int(minute), float((second or "0").replace(",", "."))]
            if clock[2] >= 61 or (found[13] and not 1 <= clock[0] <= 12):
                raise FileError(f"{where}: {shown(text)} is no time of day")
            if found[13]:
                clock = [clock[0] % 12 + 12 * (found[13] == "pm"), *clock[1:]]
        elif not clock:
            raise FileError(f"{where}: {shown(text)} is a date with no time of day")
        moment = assembled(where, [*self._date(found, text, where), *clock], None)
        if found[15]:
            offset = timedelta(hours=int(found[16]), minutes=int(found[17] or 0))
            if offset > timedelta(hours=14) or not hour:
                raise FileError(f"{where}: {shown(text)} has an offset that no time zone has")
            return moment.replace(tzinfo=timezone(offset if found[15] == "+" else -offset))
        return self.zoned(moment, where, utc=utc or bool(found[14]))

    def zoned(self, moment: datetime, where: str, *, utc: bool = False) -> datetime:
        if utc:
            return moment.replace(tzinfo=UTC)
        if self._zone is None:
            raise FileError(
                f'{where}: {moment} has no time zone; set files.time_zone, such as "UTC", "+08:00" or '
                '"America/Toronto"'
            )
        moment = moment.replace(tzinfo=self._zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise FileError(
                f"{where}: {moment:%Y-%m-%d %H:%M} comes twice or never in {self._zone}, as clocks change; "
                "set files.time_zone to the offset that held, or put offsets in the file"
            )
        return moment.astimezone(UTC)

    def _date(self, found: re.Match[str], text: str, where: str) -> tuple[int, int, int]:
        parts = found.group(1, 2, 3) if found[1] else found.group(4, 5, 6)
        order: str | None
        if parts[0].isalpha():
            order = "mdy"
        elif len(parts[0]) == 4:
            order = "ymd"
        elif parts[1].isalpha():
            order = "ymd" if self._stated == "ymd" and len(parts[2]) < 4 else "dmy"
        elif len(parts[2]) == 4:
            order = self._order or ("dmy" if int(parts[0]) == int(parts[1]) else None)
        else:
            order = self._stated
        if order is None:
            raise FileError(
                f"{where}: {shown(text)} does not show whether the day or the month comes first; set "
                'files.date_order to "dmy", "mdy" or "ymd"'
            )
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if month.isalpha():
            month = next((str(n) for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)), "")
        if not (year.isdigit() and month.isdigit() and day.isdigit()):
            raise FileError(f"{where}: {shown(text)} is not a date; names of months must be English")
        return full_year(int(year)), int(month), int(day)


def full_year(year: float) -> int:
    return int(year + (0 if year >= 100 else 2000 if year < 70 else 1900))


def _diagnosis(text: str) -> str:
    if re.fullmatch(r"\d\d?:\d\d[.,]\d+", text):
        return "is what a spreadsheet leaves of a time: the date and the hour are gone. Use the original file"
    if re.fullmatch(r"[\d.,eE+-]+", text):
        return "is a plain number: neither a date and time, nor seconds since 1970 in full"
    if re.fullmatch(_CLOCK, text):
        return "has no date, and no column gives one"
    return "is not a date and time, such as 2026-03-02T00:02:21.720294Z"


def refuse_rounded(times: Sequence[datetime], sigma: float, whose: str) -> None:
    """Refuse times that all fall on a step whose rounding error is above the picks' own."""
    counts = [to_microseconds(time) + _SLACK for time in times]
    step = next((step / 1e6 for step in _STEPS if all(count % step <= 2 * _SLACK for count in counts)), 0)
    if step / 12**0.5 > sigma:
        raise FileError(
            f"{whose} times are all rounded to {step:g} s, too coarse for picks good to {sigma:g} s. "
            "A spreadsheet does this when it saves; use the original file, or keep the times as text"
        )
