"""An index of where samples lie, from which any stretch of time is cut without reading the rest."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from stopewatch.grid import Array

NANO = 10**9
_VERTICAL = ("Z", "U", "V", "3")
_FLAT = 64  # equal samples in a row that mean a dead channel, or a gap that was filled


@dataclass(frozen=True)
class Span:
    """Samples with no gap. `load(first, last)` reads some of them."""

    sensor: str
    channel: str
    start: int  # nanoseconds since 1970
    rate: float
    count: int
    load: Callable[[int, int], Array]

    @property
    def end(self) -> int:
        return self.start + round(self.count * NANO / self.rate)


@dataclass(frozen=True)
class Strip:
    """A sensor's part of a cut. Missing samples are NaN."""

    sensor: str
    rate: float
    offset: float  # seconds from the cut's start to the first sample, at most half an interval either way
    samples: Array


@dataclass(frozen=True)
class Triaxial:
    """The three components of a sensor, on the instants of its strip."""

    components: str  # the last letter of each channel's code, in alphabetical order
    samples: Array  # (3, samples)


@dataclass(frozen=True)
class Cut:
    start: int  # seconds since 1970
    seconds: int
    strips: list[Strip]
    triaxial: dict[str, Triaxial] = field(default_factory=dict)


def one_channel_each(spans: Iterable[Span]) -> list[Span]:
    """Each sensor's vertical channel, or its only one. Of several, that with the highest rate."""
    spans, best = list(spans), dict[str, tuple[bool, float, str]]()
    for span in spans:
        rank = (not span.channel.upper().endswith(_VERTICAL), -span.rate, span.channel)
        best[span.sensor] = min(rank, best.get(span.sensor, rank))
    return [span for span in spans if span.channel == best[span.sensor][2]]


def with_components(spans: Iterable[Span]) -> list[Span]:
    """Each sensor's one channel, and the others whose codes differ from it only in their last letter."""
    spans = list(spans)
    instruments = {(span.sensor, span.channel[:-1]) for span in one_channel_each(spans)}
    return [span for span in spans if (span.sensor, span.channel[:-1]) in instruments]


def too_slow(spans: list[Span], lowest_rate: float) -> str | None:
    """In words, the sensors that are sampled below a rate."""
    if not (slow := sorted({span.sensor: span.rate for span in spans if span.rate < lowest_rate}.items())):
        return None
    names = ", ".join(name for name, _ in slow[:5]) + ", ..." * (len(slow) > 5)
    return f"{names}: {slow[0][1]:g} Hz is under the {lowest_rate:.3g} Hz that is needed"


class Archive:
    """`spans` are those of each sensor's one channel."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._all = sorted(with_components(spans), key=lambda span: (span.start, span.sensor, span.count))
        self.spans = one_channel_each(self._all)
        self._channels = {span.sensor: span.channel for span in self.spans}
        self._starts = np.array([span.start for span in self._all], dtype=np.int64)
        self._reach = np.maximum.accumulate(np.array([span.end for span in self._all], dtype=np.int64))

    def periods(self, seconds: int) -> list[int]:
        """The starts of the periods of that length that hold samples."""
        return sorted({start for span in self.spans for start in periods_of(span, seconds)})

    def cut(self, start: int, seconds: int, sensors: Iterable[str], *, three_components: bool = False) -> Cut:
        """Where spans overlap, the one that starts first stands."""
        low, high = start * NANO, (start + seconds) * NANO
        found = defaultdict[str, dict[str, list[Span]]](dict)
        for span in self._all[self._reach.searchsorted(low, "right") : self._starts.searchsorted(high)]:
            if span.end > low:
                found[span.sensor].setdefault(span.channel, []).append(span)
        strips, triaxial = [], {}
        for name in sensors:
            channels, main = found[name], self._channels.get(name)
            if main not in channels or np.isnan((strip := _join(channels[main], low, high)).samples).all():
                continue
            strips.append(strip)
            if three_components and len(channels) == 3:
                codes = sorted(channels, key=str.upper)
                parts = [strip if code == main else _join(channels[code], low, high) for code in codes]
                if all(_in_step(part, strip) for part in parts):
                    components = "".join(code[-1].upper() for code in codes)
                    triaxial[name] = Triaxial(components, np.array([part.samples for part in parts]))
        return Cut(start, seconds, strips, triaxial)


def _in_step(part: Strip, strip: Strip) -> bool:
    """Components that are sampled apart would turn a line into an ellipse."""
    together = part.rate == strip.rate and abs(part.offset - strip.offset) * strip.rate < 0.05
    return together and not np.isnan(part.samples).all()


def periods_of(span: Span, seconds: int) -> range:
    """A last sample that only touches a period does not count for it."""
    last = max(span.start, span.end - ceil(1.5 * NANO / span.rate))
    return range(span.start // NANO // seconds * seconds, last // NANO + 1, seconds)


def _join(spans: list[Span], low: int, high: int) -> Strip:
    """The longest span sets the rate and the sampling instants. Others go to the nearest instant."""
    main = max(spans, key=lambda span: min(span.end, high) - max(span.start, low))
    rate, lead = main.rate, (main.start - low) / NANO
    offset = lead - round(lead * rate) / rate
    samples = np.full(round((high - low) / NANO * rate), np.nan, dtype=np.float32)
    for span in reversed(spans):
        at = round(((span.start - low) / NANO - offset) * rate)
        first, last = max(0, -at), min(span.count, len(samples) - at)
        if first < last and abs(span.rate / rate - 1) * (last - first) < 0.5:
            with np.errstate(over="ignore"):
                values = np.asarray(span.load(first, last), dtype=np.float32)
            np.copyto(samples[at + first : at + first + len(values)], values, where=np.isfinite(values))
    frames = samples[: len(samples) // _FLAT * _FLAT].reshape(-1, _FLAT)
    suspects = np.flatnonzero(frames[:, 0] == frames[:, -1])
    flat = suspects[np.ptp(frames[suspects], axis=1) == 0]
    # Its ends lie in the frames beside it, and the step from a sensor's offset to zero would be an event.
    frames[np.clip(flat[:, None] + [-1, 0, 1], 0, len(frames) - 1)] = np.nan
    return Strip(main.sensor, rate, offset, samples)
