"""Waveform files to spans, through ObsPy. Only headers are read here; samples are read when they are needed.

A miniSEED file is taken in blocks of whole records, SAC by the stretch and SEG-Y by the trace, so a file may
be larger than memory. ObsPy is always given bytes and a format: a name would be taken for a pattern or a URL.
"""

import io
import mmap
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
from obspy.io.sac import SACTrace
from obspy.io.segy.segy import SEGYTrace

from stopewatch.events import to_microseconds
from stopewatch.files.text import FileError, TooLarge, shown
from stopewatch.grid import Array
from stopewatch.readers import seg2, segy
from stopewatch.readers.rates import rate_meant, round_rate
from stopewatch.readers.rules import Reading
from stopewatch.readers.streams import Match, Stream
from stopewatch.waveforms.archive import NANO, Span, one_channel_each

# How a miniSEED record starts. Codes with letters that are not ASCII count only before a year and an hour.
_RECORD = re.compile(
    rb"(?s)[0-9 \0]{6}[DRQM][ \0]([ -~\0]{12}|[ -\xff\0]{12}([\7\10].|.[\7\10])..[\0-\27][\0-;][\0-<])"
)
_BLOCK, _SAC_HEADER, _LARGEST_SEG2 = 2**20, 632, 2**28
_RATES = (1.0, 1e5)
_YEARS = (NANO * 86400 * 366, NANO * 86400 * 365 * 200)  # from 1971: an earlier date was never set
_SEG2_BYTES = {1: 2, 2: 4, 3: 2.5, 4: 4, 5: 8}
_SEGY_COMPONENTS = {12: "Z", 13: "Y", 14: "X"}
# A trace's stream or sensor codes, its channel, start in nanoseconds, rate and count, and its reader.
_Trace = tuple[Stream | list[str], str, int, float, int, Callable[[int, int], Array]]
Matched = tuple[Span, Match | None]


class NotWaveforms(FileError):
    """The file is in none of the formats."""


@dataclass(frozen=True, eq=False)
class _Source:
    content: Path | bytes

    @property
    def size(self) -> int:
        return len(self.content) if isinstance(self.content, bytes) else self.content.stat().st_size

    def read(self, offset: int, size: int) -> bytes:
        if isinstance(self.content, bytes):
            return self.content[offset : offset + size]
        with self.content.open("rb") as file:
            file.seek(offset)
            return file.read(size)

    @contextmanager
    def as_format(self, name: str, named: bool = False) -> Iterator[None]:
        """ObsPy fails in many ways on a damaged file, and only warns of samples that fail their check."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.filterwarnings("error", ".*integrity check")
                yield
        except Exception as error:
            if isinstance(error, FileError) or (isinstance(error, OSError) and error.errno):
                raise
            raise self._damaged(name, error, named) from None

    def _damaged(self, name: str, error: Exception, named: bool) -> FileError:
        path = f"{self.content}: " if named and isinstance(self.content, Path) else ""
        detail = str(error).strip().rpartition("\n")[2]
        detail = "it has no whole record" if "BytesIO" in detail else shown(detail)
        return FileError(f"{path}it is {name}, but damaged or cut short: {detail}")


def spans_in(content: Path | bytes, reading: Reading, sensor: str | None = None) -> list[Span]:
    """The spans of the site's sensors in one file. With `sensor`, all are that one's, whatever it says."""
    return own_spans(matches_in(content, reading, sensor), reading)


def matches_in(content: Path | bytes, reading: Reading, sensor: str | None = None) -> list[Matched]:
    """The spans that pass for the site's sensors. Those of all files together go to `own_spans`."""
    source, found = _Source(content), list[Matched]()
    name, reader = _format(source)
    with source.as_format(name):
        for codes, channel, start, rate, count, load in reader(source, reading):
            where = f"the channel {shown(codes.codes()[0][0] if isinstance(codes, Stream) else codes[0])}"
            if not (count and _RATES[0] <= rate <= _RATES[1]):
                reading.left_out["trace(s) with no samples, or at a rate outside 1 Hz to 100 kHz"] += 1
                continue
            if not _YEARS[0] < start < _YEARS[1]:
                raise FileError(f"{where} has no date, or one that cannot be right")
            if isinstance(codes, Stream) and not sensor:
                own, match = reading.matched(where, codes)
            else:
                own, match = reading.sensor(where, *([sensor] if sensor else map(str, codes))), None
            if own in reading.rules.sensors:
                found.append((Span(own, channel, start, rate, count, load), match))
    return found


def own_spans(found: list[Matched], reading: Reading) -> list[Span]:
    """Less those of another network or location code, that only share a sensor's station code."""
    listed = reading.files.locations is not None
    others = reading.foreign("network", "location") if listed else reading.foreign("network")
    kept = [(span, match) for span, match in found if match not in others]
    best = {span.sensor: span.channel for span in one_channel_each(span for span, _ in kept)}
    used = {match.sensor: match for span, match in kept if match and span.channel == best[span.sensor]}
    named = {match.sensor: match for _, match in kept if match and "location" in match.named}
    for _, match in [] if listed else kept:
        if not match or "location" in match.named:
            continue
        code = (named.get(match.sensor) or used.get(match.sensor) or match).location
        if code != match.location:
            others[match] = (
                f"the location {shown(match.location)} at {shown(match.sensor)}, for which the location "
                f"{shown(code)} is used; files.locations settles it otherwise"
            )
    reading.left_out.update(f"trace(s) of {others[match]}" for _, match in found if match in others)
    return [span for span, match in found if match not in others]


def _format(source: _Source) -> tuple[str, Callable[[_Source, Reading], Iterator[_Trace]]]:
    head = source.read(0, 4096)
    if _RECORD.match(head):
        return "miniSEED", _miniseed
    if head[:2] in (b"\x55\x3a", b"\x3a\x55"):
        return "SEG-2", _seg2
    if len(head) >= _SAC_HEADER and head[304:308].strip(b"\0") in (b"\x06", b"\x07"):
        return "SAC", _sac
    if segy.byte_order(head):
        return "SEG-Y", _segy
    if head.startswith(b"MS\x03"):
        raise FileError("it is miniSEED 3, which ObsPy does not read; convert it to miniSEED 2")
    if head.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise FileError("it is compressed; unpack it first")
    raise NotWaveforms("it is not miniSEED, binary SAC, SEG-Y or SEG-2" if head else "it is empty")


def _in_ascii(data: bytes) -> io.BytesIO:
    """Records with a ? for each other letter in their codes. ObsPy would lose its warnings about them."""
    if data[8:20].isascii():
        return io.BytesIO(data)
    plain = bytearray(data)
    for at in range(0, len(data), 128):
        if _RECORD.match(data, at):
            plain[at + 8 : at + 20] = re.sub(rb"[\x80-\xff]", b"?", data[at + 8 : at + 20])
    return io.BytesIO(plain)


def _miniseed(source: _Source, reading: Reading) -> Iterator[_Trace]:
    offset, end = 0, source.size
    while offset < end:
        data = source.read(offset, _BLOCK + 2**16)
        size = next((at for at in range(_BLOCK, len(data), 128) if _RECORD.match(data, at)), len(data))
        stream = obspy.read(_in_ascii(data[:size]), "MSEED", headonly=True, check_compression=False)
        if size % min(trace.stats.mseed.record_length for trace in stream):
            reading.left_out["miniSEED record(s) that are cut short"] += 1
        for trace in stream:
            stats = trace.stats
            key = trace.id, stats.starttime.ns, stats.npts
            yield (
                Stream(stats.station, stats.network, stats.location, stats.channel),
                f"{stats.location}.{stats.channel}",
                stats.starttime.ns,
                stats.sampling_rate,
                stats.npts * (stats.mseed.encoding != "ASCII"),
                partial(_miniseed_samples, source, offset, size, key),
            )
        offset += size


def _miniseed_samples(source: _Source, offset: int, size: int, key: tuple, first: int, last: int) -> Array:
    with source.as_format("miniSEED", named=True):
        # A change of encoding within a channel parts its samples, though not its headers.
        block, (name, start, count) = _miniseed_block(source, offset, size), key
        if key in block:
            return block[key][first:last]
        parts = [data for (own, at, _), data in sorted(block.items()) if own == name and at >= start]
        if sum(map(len, parts)) < count:
            raise ValueError("it holds fewer samples than its headers say")
        return np.concatenate(parts)[first:last]


@lru_cache(maxsize=64)
def _miniseed_block(source: _Source, offset: int, size: int) -> dict[tuple, Array]:
    stream = obspy.read(_in_ascii(source.read(offset, size)), "MSEED", check_compression=False)
    return {(trace.id, trace.stats.starttime.ns, trace.stats.npts): trace.data for trace in stream}


def _sac(source: _Source, reading: Reading) -> Iterator[_Trace]:
    head = source.read(0, _SAC_HEADER)
    order = "<" if head[304] else ">"
    sac = SACTrace.read(io.BytesIO(head), headonly=True, byteorder="little" if head[304] else "big")
    if source.size < _SAC_HEADER + 4 * sac.npts or sac.npts < 0:
        raise ValueError(f"its header promises {sac.npts} samples")
    if sac.leven is False or sac.iftype not in (None, "itime"):
        raise FileError("it is SAC, but not an evenly sampled time series")

    def load(first: int, last: int) -> Array:
        return np.frombuffer(source.read(_SAC_HEADER + 4 * first, 4 * (last - first)), f"{order}f4")

    network, station, location, channel = (x or "" for x in (sac.knetwk, sac.kstnm, sac.khole, sac.kcmpnm))
    start = 0 if sac.nzyear is None else sac.reftime.ns + round((sac.b or 0) * 1e6) * 1000
    stream = Stream(station, network, location, channel)
    yield stream, f"{location}.{channel}", start, round_rate(sac.delta), sac.npts, load


def _segy(source: _Source, reading: Reading) -> Iterator[_Trace]:
    head, times = source.read(0, 4096), reading.times()
    order = segy.byte_order(head) or ">"
    usual, _, _, _, form = struct.unpack_from(f"{order}4Hh", head, 3216)
    with _mapped(source) as data:
        for number, (header, offset, count) in enumerate(segy.traces(data, order), 1):
            kind, delay, interval = (struct.unpack_from(f"{order}h", header, at)[0] for at in (28, 108, 116))
            interval = interval % 2**16 or usual
            start = 1000 * to_microseconds(segy.start_of(header, order, f"trace {number}", times))
            yield (
                [segy.sensor_code(header, order, reading)],
                "." + _SEGY_COMPONENTS.get(kind, ""),
                start + delay * 10**6,
                rate_meant(Decimal(interval).scaleb(-6), count, reading) if interval else 0,
                count,
                partial(_segy_samples, source, offset, count, order, form),
            )


@contextmanager
def _mapped(source: _Source) -> Iterator[bytes | mmap.mmap]:
    if isinstance(source.content, bytes):
        yield source.content
        return
    with source.content.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def _segy_samples(
    source: _Source, at: int, count: int, order: str, form: int, first: int, last: int
) -> Array:
    data = bytearray(source.read(at, 240 + 8 * count))
    struct.pack_into(f"{order}H", data, 114, count)  # the file's header may have been the one to say
    with source.as_format("SEG-Y", named=True):
        return SEGYTrace(io.BytesIO(data), form, order, filesize=len(data)).data[first:last]


def _seg2(source: _Source, reading: Reading) -> Iterator[_Trace]:
    if source.size > _LARGEST_SEG2:
        raise TooLarge(f"a SEG-2 file is read whole, and may have at most {_LARGEST_SEG2} bytes")
    head = source.read(0, 8)
    # ObsPy takes a short trace for a whole one, and lets any number of traces point at the same samples.
    order = "<" if head[0] == 0x55 else ">"
    count = struct.unpack_from(f"{order}H", head, 6)[0]
    starts = np.frombuffer(source.read(32, 4 * count), f"{order}u4").tolist()
    blocks = [(at, *struct.unpack(f"{order}2xH4xIB", source.read(at, 13))) for at in starts]
    sizes = [(at, header + samples * _SEG2_BYTES.get(form, 0)) for at, header, samples, form in blocks]
    if max(sum(size for _, size in sizes), *(at + size for at, size in sizes)) > source.size:
        raise ValueError("its traces promise more samples than it has")
    times = reading.times(seg2.dates_of(_seg2_traces(source)))
    for number, trace in enumerate(_seg2_traces(source)):
        stats, tags = trace.stats, trace.stats.seg2
        start = 1000 * to_microseconds(seg2.start_of(tags, times, f"trace {number + 1}"))
        named = [tags.get(key) for key in ("STATION_CODE", "RECEIVER_STATION_NUMBER", "CHANNEL_NUMBER")]
        yield (
            [str(code) for code in named if code] or [str(number + 1)],
            "." + str(tags.get("REGISTRATION_DIRECTION", "")),
            start + round(float(tags.get("DELAY", 0)) * NANO),
            rate_meant(Decimal(tags["SAMPLE_INTERVAL"]), stats.npts, reading),
            stats.npts,
            partial(_seg2_samples, source, number),
        )


@lru_cache(maxsize=2)
def _seg2_traces(source: _Source) -> Any:
    return seg2.traces(source.read(0, source.size))


def _seg2_samples(source: _Source, number: int, first: int, last: int) -> Array:
    with source.as_format("SEG-2", named=True):
        trace = _seg2_traces(source)[number]
        return trace.data[first:last] * trace.stats.calib


def forget_samples() -> None:
    """Free what is cached."""
    _miniseed_block.cache_clear()
    _seg2_traces.cache_clear()


def notes_of(reading: Reading) -> list[str]:
    strangers = [f"left out: the traces of {reading.strangers()}"] if reading.unknown else []
    return reading.omissions() + strangers + list(reading.remarks)


def as_miniseed(span: Span, first: int, last: int) -> bytes:
    """A part of a span, for upload. The sensor's id may be too long for it, and goes beside it."""
    location, _, channel = span.channel.encode("ascii", "replace").decode().rpartition(".")
    header = {"station": "X", "location": location[-2:], "channel": channel[-3:], "sampling_rate": span.rate}
    start = obspy.UTCDateTime(ns=span.start + round(first * NANO / span.rate))
    with np.errstate(over="ignore"):
        samples = np.array(span.load(first, last), dtype=np.float32)
    obspy.Trace(samples, header | {"starttime": start}).write(file := io.BytesIO(), "MSEED")
    return file.getvalue()
