"""Steps in the sensors' clocks, which are the alternative to a change of the rock.

A step delays all of a sensor's picks alike from its onset on. Its column has the score u and the information
I, so its log-likelihood ratio is z^2 / 2, with z^2 = u^2 / I. Single clocks are chosen by forward selection:
the best is added, and the others are conditioned on it, for as long as

    z^2 / 2 - ln(1 + z^2) / 2 - penalty

is positive. The sum of those values is their evidence. A shared clock has one step for several sensors, and
its column is the sum of theirs.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes import nuisance
from stopewatch.changes.constants import ITERATIONS, LARGEST_CLOCK_GROUP, PARAMETER_PENALTY
from stopewatch.changes.field import Onset
from stopewatch.changes.history import Window
from stopewatch.changes.onsets import likeliest_onset
from stopewatch.location.robust import MAD_TO_SIGMA


@dataclass(frozen=True, kw_only=True)
class ClockStep:
    """A step of one sensor's picks against its own older ones."""

    sensor: int
    onset_seconds: float
    events: int  # There have been this many events since the onset.
    seconds: float  # This is the size of the step, which is positive when the picks are late.
    scatter: float  # This is the picks' standard deviation about the step, in seconds.


@dataclass(frozen=True)
class SharedStep:
    """One step in the clock of one or more sensors."""

    log_ratio: float
    sensors: list[int]
    onset: Onset


class ClockColumns:
    """A column for each of the most suspect sensors, which has a delay of one second from an onset on."""

    def __init__(self, window: Window, onset: Onset) -> None:
        time_function = window.by_pick(onset.share_at(window.seconds)).astype(np.float32)
        self.onset, self.sensors = onset, nuisance.suspects(window, time_function)
        self.values = nuisance.clock_terms(window, self.sensors, time_function)


def likeliest_clock_onset(window: Window, regressor: Floats, residual: Floats) -> Onset:
    """When the clock would have stepped at the sensor that gives the most of a change's score.

    A step of that clock, together with a chance fluctuation before it, makes a change with an earlier onset
    fit well. A clock that had to step at that earlier onset would fit poorly.
    """
    weights = window.picks.weights
    own = window.sensor == np.argmax(np.bincount(window.sensor, weights * regressor * residual))
    delay = np.sign(weights[own] @ regressor[own]) * np.abs(regressor).max()
    return Onset(likeliest_onset(window, delay * own, residual)[0])


def likeliest_shared_step(columns: list[ClockColumns], scores: Floats, information: Floats) -> SharedStep:
    """The one step that fits best. The `scores` and `information` are those of all the columns in turn."""
    found, first = [], 0
    for each in columns:
        own = slice(first, first + len(each.sensors))
        log_ratio, group = max(_likeliest_group(way * scores[own], information[own, own]) for way in (1, -1))
        found.append(SharedStep(log_ratio, each.sensors[group].tolist(), each.onset))
        first = own.stop
    return max(found, key=lambda each: each.log_ratio)


def single_clocks(scores: Floats, information: Floats, penalty: float) -> float:
    """The log posterior ratio of steps in single clocks, which are added while each exceeds its penalty."""
    total, least = 0.0, 1e-4 * np.diag(information) + 1e-30
    for _ in scores:
        log_ratios = scores**2 / (2 * np.maximum(np.diag(information), least))
        log_ratios -= np.log1p(2 * log_ratios) / 2  # This is the Occam factor for fitting the step.
        if log_ratios[best := int(np.argmax(log_ratios))] <= penalty:
            break
        total += log_ratios[best] - penalty
        taken = information[best] / max(information[best, best], least[best])
        scores, information = scores - taken * scores[best], information - np.outer(taken, information[best])
    return float(total)


def _likeliest_group(scores: Floats, information: Floats) -> tuple[float, list[int]]:
    """The log-likelihood ratio of the one late step that fits best, and the columns that share it.

    A group is grown from each column in turn. Many late sensors move the sources, so the one that looks
    latest may be a healthy one opposite them.
    """
    single = np.eye(len(scores), dtype=bool)
    members, best = single, list[tuple[float, list[int]]]()
    for size in range(1, min(LARGEST_CLOCK_GROUP, len(scores)) + 1):
        # The axes are groups, columns and members: each group with each column added to it.
        tried = members[:, None] | single
        log_ratios = np.maximum(tried @ scores, 0) ** 2 / np.maximum(
            np.sum(tried @ information * tried, 2), 1e-30
        )
        log_ratios = np.where(
            tried.sum(axis=2) == size, log_ratios / 2 - PARAMETER_PENALTY * (size - 1), -np.inf
        )
        members = tried[np.arange(len(scores)), np.argmax(log_ratios, axis=1)]
        best.append(
            (float(log_ratios.max()), np.flatnonzero(members[np.argmax(log_ratios.max(axis=1))]).tolist())
        )
    return max(best)


def clock_steps(window: Window, sensors: list[int] | Indices) -> list[ClockStep]:
    """The step of one clock that these sensors share from the window's start, fitted under Huber's loss."""
    regressor = window.regressor(np.isin(window.sensor, sensors).astype(float))
    remaining, weights, offset = window.picks.residual, window.picks.weights, 0.0
    for _ in range(ITERATIONS):
        step = float((weights * regressor) @ remaining) / max(float((weights * regressor) @ regressor), 1e-30)
        _, remaining, weights = window.refitted(remaining - step * regressor)
        offset += step
    return [
        ClockStep(
            sensor=int(sensor),
            onset_seconds=float(window.seconds.min()),
            events=len(window.ids),
            seconds=offset,
            scatter=MAD_TO_SIGMA * float(np.median(np.abs(remaining[own]))),
        )
        for sensor in sensors
        if (own := window.sensor == sensor).any()
    ]
