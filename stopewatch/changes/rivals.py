"""Could sensors, and not the rock, have made a body's evidence?"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.history import IGNORED, Window
from stopewatch.changes.kernels import HUBER

_ONE_CLOCK = 6  # sensors that may share a digitiser
_EACH_SENSOR = 1.0  # the log-likelihood that naming one more of them costs
_CLOCK_TURNS = 4
_SUPPORTS = 0.5  # log-likelihood from which a sensor counts as showing the body
_MOST_EVENTS = 50


@dataclass(frozen=True)
class Support:
    """Log-likelihood ratios of a body, against unchanged rock."""

    whole: float
    of_sensors: float  # with no sensor counting for more than it is worth
    sensors: list[int]  # that show it, best first


def supporters(window: Window, signature: Floats, residual: Floats) -> tuple[list[str], list[int]]:
    """The events and the sensors that show a body best. `residual` is with the body left in."""
    gains = window.picks.weights * signature * (residual - signature / 2)
    events, sensors = window.by_event(gains), np.bincount(window.sensor, gains)
    return (
        [window.ids[n] for n in np.argsort(-events, kind="stable")[:_MOST_EVENTS] if events[n] > 0],
        [int(n) for n in np.argsort(-sensors, kind="stable") if sensors[n] > _SUPPORTS],
    )


def support(window: Window, delays: Floats, worth: float, dispersion: float) -> Support:
    """`delays` are the body's, which the window's residuals still hold."""
    residual, signature = window.picks.residual, window.signature(delays)
    sensors = supporters(window, signature, residual)[1]

    def by_sensor(sigma: Floats) -> Floats:
        before, after = (
            _loss(window.refitted(left, sigma)[1] / sigma) for left in (residual, residual - signature)
        )
        return np.bincount(window.sensor, before - after) / dispersion

    gains = by_sensor(window.picks.sigma)
    if not sensors:
        return Support(whole=float(gains.sum()), of_sensors=0.0, sensors=[])
    # One sensor's fault moves the sources, and so shows a little at the others. They are judged without it.
    others = by_sensor(np.where(window.sensor == sensors[0], IGNORED, window.picks.sigma))
    others[sensors[0]] = gains[sensors[0]]
    return Support(
        whole=float(gains.sum()), of_sensors=float(np.clip(others, -worth, worth).sum()), sensors=sensors
    )


def shared_clock(window: Window, sensors: list[int], dispersion: float) -> tuple[float, list[int]]:
    """The log-likelihood ratio of a step in one clock, and the first few of `sensors` that would share it."""
    residual, clocks = window.picks.residual, []
    unexplained = window.refitted(residual)[0].sum()
    groups = np.stack([np.isin(window.sensor, sensors[: n + 1]) for n in range(len(sensors[:_ONE_CLOCK]))], 1)
    for count, shared in enumerate(window.replay(groups.astype(float))[0].T, 1):
        left, weights = residual, window.picks.weights
        for _ in range(_CLOCK_TURNS):
            offset = (weights * shared) @ left / max((weights * shared) @ shared, 1e-30)
            losses, left, weights = window.refitted(left - offset * shared)
        clocks.append(
            (float(unexplained - losses.sum()) / dispersion - _EACH_SENSOR * (count - 1), sensors[:count])
        )
    return max(clocks)


def _loss(scores: Floats) -> Floats:
    size = np.abs(scores)
    return np.where(size < HUBER, size**2 / 2, HUBER * (size - HUBER / 2))
