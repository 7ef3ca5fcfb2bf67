"""SEG-Y files of one event each, with picks in their trace headers. The samples are not read."""

import struct
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from service.parsers.reading import Reading
from service.parsers.times import Times, assembled, full_year
from stopewatch.events import Event
from stopewatch.files.text import FileError

_SAMPLE_BYTES = {1: 4, 2: 4, 3: 2, 4: 4, 5: 4, 6: 8, 7: 3, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 15: 3, 16: 1}
_TEXT, _BINARY, _TRACE = 3200, 400, 240  # the sizes of the headers
_NEAR = 1.0  # metres between a trace's position and its sensor's
_LONGEST = 600.0  # seconds


def byte_order(data: bytes) -> str | None:
    """That in which the binary header names a sample format, if the file is SEG-Y."""
    if len(data) < _TEXT + _BINARY or data[3260:3500].count(0) < 150:
        return None
    return next(
        (order for order in "><" if struct.unpack_from(f"{order}h", data, 3224)[0] in _SAMPLE_BYTES), None
    )


def _headers(data: bytes, order: str) -> Iterator[bytes]:
    samples, _, form = struct.unpack_from(f"{order}HHh", data, 3220)
    revision, fixed, extended = struct.unpack_from(f"{order}Hhh", data, 3500)
    if revision and extended < 0:
        raise FileError("its count of extended headers is open, which is not read")
    offset = _TEXT + _BINARY + (_TEXT * extended if revision else 0)
    while offset + _TRACE <= len(data):
        yield data[offset : offset + _TRACE]
        own = 0 if revision and fixed == 1 else struct.unpack_from(f"{order}H", data, offset + 114)[0]
        offset += _TRACE + (own or samples) * _SAMPLE_BYTES[form]
    if offset != len(data):
        raise FileError("its SEG-Y traces do not fill the file; it is cut short or damaged")


def read(data: bytes, order: str, reading: Reading) -> Iterator[Event]:
    if reading.files.segy is None:
        raise FileError(
            "it is SEG-Y, which has no standard place for picks; say where they are in files.segy, such as "
            'with preset = "thesis"'
        )
    mapping, times = reading.files.segy.filled(), Times(reading.files)
    names, places = list(reading.rules.sensors), np.array(list(reading.rules.sensors.values()))
    # The components of a triaxial sensor repeat its picks.
    found: dict[tuple[str, str, datetime], str] = {}
    for number, header in enumerate(_headers(data, order), 1):
        where = f"trace {number}"
        for phase, byte in (("P", mapping.p), ("S", mapping.s)):
            if not (byte and (count := _field(header, order, byte))):
                continue
            if abs(delay := count * (mapping.time_unit or 0)) > _LONGEST:
                raise FileError(f"{where}: byte {byte} would put a pick {delay:g} s in; check files.segy")
            if mapping.sensor:
                code = str(_field(header, order, mapping.sensor))
            else:
                at = np.array([_field(header, order, byte) for byte in mapping.position or ()], dtype=float)
                at *= mapping.length_unit or 0
                gaps = np.linalg.norm(places - at, axis=1)
                code = names[gaps.argmin()] if gaps.min() <= _NEAR else "at {:.2f} {:.2f} {:.2f}".format(*at)
            found[code, phase, _start(header, order, where, times) + timedelta(seconds=delay)] = where
    if not found:
        fields = " and ".join(str(byte) for byte in (mapping.p, mapping.s) if byte)
        raise FileError(
            f"it holds no picks: the fields at byte {fields} are zero in every SEG-Y trace header"
        )
    moments = [time for _, _, time in found]
    if (max(moments) - min(moments)).total_seconds() > _LONGEST:
        raise FileError(f"its picks span {max(moments) - min(moments)}; a SEG-Y file must hold one event")
    picks: list[dict[str, Any]] = []
    for (code, phase, time), where in found.items():
        picks += reading.picks(where, [code], phase, time)
    yield reading.event("its event", None, picks)


def _field(header: bytes, order: str, byte: int) -> int:
    return struct.unpack_from(f"{order}i", header, byte - 1)[0]


def _start(header: bytes, order: str, where: str, times: Times) -> datetime:
    year, day, hour, minute, second, basis = struct.unpack_from(f"{order}6h", header, 156)
    if not 1 <= day <= 366:
        raise FileError(f"{where}: it has picks, but no date in bytes 157 to 166")
    start = assembled(where, [full_year(year), 1, 1, hour, minute, second], None) + timedelta(days=day - 1)
    return times.zoned(start, where, utc=basis in (2, 4))
