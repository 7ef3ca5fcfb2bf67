"""Any pick file, known by its content and not by its name."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from pydantic_core import from_json

from stopewatch.events import Event
from stopewatch.files import sheets
from stopewatch.files.text import FileError, TooLarge, decode, legible, unzipped
from stopewatch.files.times import Times
from stopewatch.readers import phase_files, pick_tables, quakeml, segy
from stopewatch.readers.rules import Reading, checked

_BYTES_PER_VALUE = 12  # parsed, a value takes far more memory than its few bytes
_NO_TABLE = (
    "a table needs a header with the columns event, sensor, phase and time, or event, sensor, p_time and "
    "s_time; name other columns in files.columns"
)


def read_events(data: bytes, reading: Reading) -> Iterator[Event]:
    """The events in their file's order. `FileError` may come after some: use none until the end."""
    yield from _parse(unzipped(data, reading.limit), reading)
    if reading.unknown and not reading.known:
        raise FileError(f"all its picks are of {reading.strangers()}")
    if reading.left_out and not reading.known:
        raise FileError(f"it has no usable pick ({reading.notes()[0]})")


def _parse(data: bytes, reading: Reading) -> Iterator[Event]:
    is_header = partial(pick_tables.is_header, reading=reading)
    if sheets.is_workbook(data):
        if sheet := sheets.workbook_sheet(data, is_header, reading.files.sheet, "files.sheet", reading.limit):
            return pick_tables.read(sheet, reading)
        raise FileError(f"no sheet holds picks: {_NO_TABLE}")
    if order := segy.byte_order(data):
        return segy.read(data, order, reading)
    text = decode(data, reading.files.encoding)
    if not (first := re.search(r"\S", text)):
        raise FileError("it is empty")
    if reading.limit and sum(map(text.count, ",;\t|\n[{<")) > reading.limit // _BYTES_PER_VALUE:
        raise TooLarge(f"it holds more than {reading.limit // _BYTES_PER_VALUE} values")
    if re.match(r"\{|\[\s*([{\]]|$)", text[first.start() : first.start() + 1000]):
        return _json(text, reading)
    if first[0] == "<":
        return quakeml.read(text, reading)
    opening = text[:100_000]
    if phase_files.HYPODD.search(opening):
        return phase_files.hypodd(text, reading)
    if sheet := sheets.text_sheet(text, is_header, reading.limit):
        return pick_tables.read(sheet, reading)
    if phase_files.NONLINLOC.search(opening):
        return phase_files.nonlinloc(text, reading)
    if phase_files.HYPO71.search(opening):
        raise FileError("it has HYPO71's fixed columns, which are not read; NonLinLoc can turn it into .hyp")
    raise FileError(f"it is not JSON, QuakeML, NLLOC_OBS, .hyp, hypoDD phases or SEG-Y, and {_NO_TABLE}")


def _json(text: str, reading: Reading) -> Iterator[Event]:
    times = Times(reading.files)
    for where, value in _documents(text):
        for place, item in enumerate(value) if isinstance(value, list) else [(None, value)]:
            own = ", ".join(filter(None, [where, "" if place is None else f"[{place}]"])) or "the event"
            yield checked(_respelled(item, own, reading, times), own)


def _documents(text: str) -> Iterator[tuple[str, Any]]:
    """The lines of JSON Lines, or else the one document."""
    lines = ((number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    for count, (number, line) in enumerate(lines):
        try:
            value = from_json(line.strip())
        except ValueError as error:
            if count:
                raise FileError(
                    f"line {number}: it is not valid JSON: {str(error).replace('line 1 ', '')}"
                ) from None
            break
        yield f"line {number}", value
    else:
        return
    try:
        value = from_json(text)
    except ValueError as error:
        raise FileError(f"it is not valid JSON: {error}") from None
    yield "", value


def _respelled(item: Any, where: str, reading: Reading, times: Times) -> Any:
    """An event with the site's ids for its sensors and its times read. Its shape is checked afterwards."""
    if not isinstance(item, dict) or not isinstance(item.get("picks"), list):
        return item
    if type(item.get("id")) in (str, int):
        item["id"] = legible(str(item["id"]), where)
    for part in [*item["picks"], item.get("source")]:
        if not isinstance(part, dict):
            continue
        if type(part.get("sensor")) in (str, int):
            part["sensor"] = reading.sensor(where, str(part["sensor"]))
        if type(sigma := part.get("sigma")) is float and sigma > 0:
            part["sigma"] = max(sigma, reading.files.minimum_sigma)
        if isinstance(phase := part.get("phase"), str):
            part["phase"] = phase.strip().upper()
        if isinstance(time := part.get("time"), str) and not (time[10:11] == "T" and time.endswith("Z")):
            part["time"] = times.read(time, where)
    return item
