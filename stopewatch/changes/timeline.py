"""A region's evidence, for drawing: the residuals of the rays through it and of the others, against time."""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes.constants import THROUGH_SHARE, TIMELINE_SPANS
from stopewatch.changes.history import Window


@dataclass(frozen=True, kw_only=True)
class Span:
    """Weighted mean residuals against the station terms, in seconds, with each event located again."""

    seconds: float  # This is the time of its middle event, since 1970.
    through: float | None
    through_std: float | None
    through_picks: int
    others: float | None
    others_std: float | None
    other_picks: int


def supporters(window: Window, regressor: Floats, residual: Floats) -> tuple[list[str], list[int]]:
    """The events and the sensors that show a change best. `residual` has the change left in."""
    log_ratios = window.picks.weights * regressor * (residual - regressor / 2)
    # One standard deviation of signal gives a log-likelihood ratio of a half. Less than that shows nothing.
    events, sensors = window.by_event(log_ratios), np.bincount(window.sensor, log_ratios)
    return (
        [window.ids[n] for n in np.argsort(-events, kind="stable")[:50] if events[n] > 0.5],
        [int(n) for n in np.argsort(-sensors, kind="stable") if sensors[n] > 0.5],
    )


def timeline(window: Window, unit_delays: Floats, residual: Floats, earlier: list[Span]) -> list[Span]:
    """The spans of a window. `residual` has the region's own delays left in.

    The oldest spans of the `earlier` timeline are kept, since they show the onset. A ray counts as missing
    the region if it has under a third of the delay of one that counts as passing through.
    """
    size = np.abs(unit_delays)
    if not size.any():
        return earlier
    shares = size / np.quantile(size[size > THROUGH_SHARE * size.max()], 0.9)
    count = min(TIMELINE_SPANS, len(window.ids))
    spans = np.arange(len(window.ids)) * count // len(window.ids)
    rows, weights = window.by_pick(spans), window.picks.weights

    def means(own: Mask) -> list[tuple[float | None, float | None, int]]:
        totals, sums = (np.bincount(rows[own], each[own], count) for each in (weights, weights * residual))
        picks = np.bincount(rows[own], minlength=count).tolist()
        return [
            (s / t, t**-0.5, n) if n else (None, None, 0) for s, t, n in zip(sums, totals, picks, strict=True)
        ]

    fresh = [
        Span(
            seconds=float(np.median(window.seconds[spans == number])),
            through=inside[0],
            through_std=inside[1],
            through_picks=inside[2],
            others=outside[0],
            others_std=outside[1],
            other_picks=outside[2],
        )
        for number, (inside, outside) in enumerate(
            zip(means(shares >= THROUGH_SHARE), means(shares < THROUGH_SHARE / 3), strict=True)
        )
    ]
    return [span for span in earlier if span.seconds < window.seconds.min()][: TIMELINE_SPANS // 2] + fresh
