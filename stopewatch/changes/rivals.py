"""Could sensors, and not the rock, have made a body's evidence?"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.history import IGNORED, Window
from stopewatch.changes.kernels import HUBER
from stopewatch.location.robust import MAD_TO_SIGMA

_ONE_CLOCK = 6  # sensors that may share a digitiser
_SUSPECTS = 24  # sensors, those with the largest mean residuals, among which such a group is looked for
_EACH_SENSOR = 1.0  # the log-likelihood that naming one more of them costs
_CLOCK_TURNS = 4
_SUPPORTS = 0.5  # log-likelihood from which a sensor counts as showing the body
_MOST_EVENTS = 50
_USUAL_EVENTS = 8  # that are taken to agree as usual, since a few events tell their spread poorly


@dataclass(frozen=True)
class Support:
    """Log-likelihood ratios of a body, against unchanged rock."""

    whole: float
    of_sensors: float  # with no sensor counting for more than it is worth
    sensors: list[int]  # that show it, best first


@dataclass(frozen=True, kw_only=True)
class Slip:
    """One sensor's picks have moved against its own older ones."""

    sensor: int
    onset_seconds: float
    events: int  # since the onset
    seconds: float  # late positive
    scatter: float  # of its picks about that; their learnt error would not do, as it grows with a slip


def supporters(window: Window, signature: Floats, residual: Floats) -> tuple[list[str], list[int]]:
    """The events and the sensors that show a body best. `residual` is with the body left in."""
    gains = _gains(window, signature, residual)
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


def of_sensors(window: Window, delays: Floats, worth: float, dispersion: float) -> float:
    """That of `support`. While no sensor gives more than it is worth, a linear estimate will do."""
    gains = _gains(window, window.signature(delays), window.picks.residual)
    gains = np.bincount(window.sensor, gains) / dispersion
    return (
        float(gains.sum()) if gains.max() <= worth else support(window, delays, worth, dispersion).of_sensors
    )


def disagreement(window: Window, delays: Floats, dispersion: float) -> float:
    """The variance of the events' own estimates of a body, over what the site's picks usually give.

    The events of one cluster may be picked in two ways, and their sum then wanders further than others do.
    """
    signature, picks = window.signature(delays), window.picks
    scores, informations = (
        window.by_event(picks.weights * signature * other) for other in (picks.residual, signature)
    )
    shares = informations / max(float(informations.sum()), 1e-30)
    witnesses = 1 / max(float(shares @ shares), 1e-30)
    spread = (
        np.sum((scores - shares * scores.sum()) ** 2) / max(float(informations.sum()), 1e-30) / dispersion
    )
    return max(float(witnesses * spread + _USUAL_EVENTS) / (witnesses - 1 + _USUAL_EVENTS), 1)


def shared_clock(window: Window, dispersion: float) -> tuple[float, list[int]]:
    """The log-likelihood ratio of a step in one clock, and the sensors that would share it.

    They are chosen by their own residuals. A body that mimics them moves the sources, so the sensors that
    show it best are partly others.
    """
    residual, weights = window.picks.residual, window.picks.weights
    sums, totals = (np.bincount(window.sensor, each) for each in (weights * residual, weights))
    suspects = np.argsort(-(sums**2) / np.maximum(totals, 1e-30), kind="stable")[:_SUSPECTS]
    columns = window.replay(window.sensor[:, None] == suspects)[0]
    scores, informations = (weights * residual) @ columns, columns.T @ (weights[:, None] * columns)
    groups = [_likeliest_group(sign * scores, informations, dispersion) for sign in (1, -1)]
    return max(
        (
            _step(window, columns[:, group].sum(axis=1))[0] / dispersion - _EACH_SENSOR * (len(group) - 1),
            suspects[group].tolist(),
        )
        for group in groups
    )


def slips_of(window: Window, sensors: list[int], dispersion: float) -> tuple[float, list[Slip]]:
    """The log-likelihood ratio of a step in the clock that these sensors share, and that step at each."""
    signature = window.signature(np.isin(window.sensor, sensors).astype(float))
    gain, offset = _step(window, signature)
    left = window.refitted(window.picks.residual - offset * signature)[1]
    return gain / dispersion, [
        Slip(
            sensor=sensor,
            onset_seconds=float(window.seconds.min()),
            events=len(window.ids),
            seconds=offset,
            scatter=MAD_TO_SIGMA * float(np.median(np.abs(left[own]))),
        )
        for sensor in sensors
        if (own := window.sensor == sensor).any()
    ]


def _gains(window: Window, signature: Floats, residual: Floats) -> Floats:
    """Each pick's log-likelihood ratio for that signature, with the sources held where they are."""
    return window.picks.weights * signature * (residual - signature / 2)


def _step(window: Window, signature: Floats) -> tuple[float, float]:
    """The loss that a step with that signature takes away, and its size."""
    left, weights, total = window.picks.residual, window.picks.weights, 0.0
    for _ in range(_CLOCK_TURNS):
        offset = float((weights * signature) @ left) / max(float((weights * signature) @ signature), 1e-30)
        losses, left, weights = window.refitted(left - offset * signature)
        total += offset
    return float(window.refitted(window.picks.residual)[0].sum() - losses.sum()), total


def _likeliest_group(scores: Floats, informations: Floats, dispersion: float) -> list[int]:
    """The columns that one late step explains best. A group is grown from each, one column at a time.

    Many late sensors move the sources, so the one that looks latest may be a sound one opposite them.
    """
    members, best = np.eye(len(scores), dtype=bool), list[tuple[float, list[int]]]()
    for size in range(1, min(_ONE_CLOCK, len(scores)) + 1):
        # (groups, columns, members): each group with each column added. At first that is the column itself.
        tried = members[:, None] | np.eye(len(scores), dtype=bool)
        gains = np.maximum(tried @ scores, 0) ** 2 / np.maximum(
            np.sum(tried @ informations * tried, 2), 1e-30
        )
        gains = np.where(tried.sum(axis=2) == size, gains / (2 * dispersion) - _EACH_SENSOR * size, -np.inf)
        members = tried[np.arange(len(scores)), np.argmax(gains, axis=1)]
        best.append((float(gains.max()), np.flatnonzero(members[np.argmax(gains.max(axis=1))]).tolist()))
    return max(best)[1]


def _loss(scores: Floats) -> Floats:
    size = np.abs(scores)
    return np.where(size < HUBER, size**2 / 2, HUBER * (size - HUBER / 2))
