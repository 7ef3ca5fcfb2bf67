"""Could sensors, and not the rock, have made a body's evidence?"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.history import IGNORED, Window
from stopewatch.changes.kernels import HUBER

_ONE_CLOCK = 6  # sensors that may share a digitiser
_SUSPECTS = 24  # sensors, those with the largest mean residuals, among which such a group is looked for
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


def shared_clock(window: Window, dispersion: float) -> tuple[float, list[int]]:
    """The log-likelihood ratio of a step in one clock, and the sensors that would share it.

    They are chosen by their own residuals. A body that mimics them moves the sources, so the sensors that
    show it best are partly others.
    """
    residual, weights = window.picks.residual, window.picks.weights
    scores, informations = (np.bincount(window.sensor, each) for each in (weights * residual, weights))
    suspects = np.argsort(-(scores**2) / np.maximum(informations, 1e-30), kind="stable")[:_SUSPECTS]
    columns = window.replay(window.sensor[:, None] == suspects)[0]
    scores, informations = (weights * residual) @ columns, columns.T @ (weights[:, None] * columns)
    groups = [_likeliest_group(sign * scores, informations, dispersion) for sign in (1, -1)]
    unexplained, clocks = window.refitted(residual)[0].sum(), []
    for group in groups:
        shared, left, weights = columns[:, group].sum(axis=1), residual, window.picks.weights
        for _ in range(_CLOCK_TURNS):
            offset = (weights * shared) @ left / max((weights * shared) @ shared, 1e-30)
            losses, left, weights = window.refitted(left - offset * shared)
        gain = float(unexplained - losses.sum()) / dispersion - _EACH_SENSOR * (len(group) - 1)
        clocks.append((gain, suspects[group].tolist()))
    return max(clocks)


def _likeliest_group(scores: Floats, informations: Floats, dispersion: float) -> list[int]:
    """The columns that one late step explains best, added one at a time."""

    def gain(group: list[int]) -> float:
        information = max(informations[np.ix_(group, group)].sum(), 1e-30)
        return max(scores[group].sum(), 0) ** 2 / (2 * information * dispersion) - _EACH_SENSOR * len(group)

    groups: list[list[int]] = [[]]
    for _ in range(min(_ONE_CLOCK, len(scores))):
        groups.append(max(([*groups[-1], n] for n in range(len(scores)) if n not in groups[-1]), key=gain))
    return max(groups[1:], key=gain)


def _loss(scores: Floats) -> Floats:
    size = np.abs(scores)
    return np.where(size < HUBER, size**2 / 2, HUBER * (size - HUBER / 2))
