"""How large a pick's error is, learnt from the residuals.

The logarithm of a pick's variance, over the site's, is a quadratic in the logarithm of its distance and in
the event's magnitude, plus a term for its phase and one for its sensor. A pick that states its own error
keeps it, times one factor for each phase.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.location.observation import Observation, Rays

# Squared scores are clipped at two standard errors, so that a mispick counts for no more than a poor pick.
_CLIP, _CLIPPED_MEAN, _CLIPPED_SLOPE = 4.0, 0.9205, 0.80  # the last two follow, for Gaussian errors
_MEMORY = 300  # events: long enough for 2 %, and short enough to follow a new picker within a day
_LARGEST_STEP = 0.5  # of a log variance in one event, beyond which the quadratic approximation fails
# The information in the starting values: the four levels may be far out, the slopes less so.
_START = np.array([1.0, 1.0, 1.0, 1.0, 4.0, 25.0, 4.0, 25.0, 25.0, 10.0])
_SENSOR_START = 6.0  # as much as fifteen picks give, so that a sensor's first few do not condemn it
_LOG_SENSOR = 2 * np.log(20.0)  # a sensor whose picks are this much worse than the others' counts for nothing
_LOG_FACTORS = 2 * np.log([0.05, 200.0])  # the least and the most that a pick's error is of the stated one
_LOG_DISTANCES, _MAGNITUDES = (-2.0, 1.5), (-2.5, 2.5)  # about the first event's; a quadratic is tame within


def variance_score(scores: Floats) -> Floats:
    """For standardised residuals, the robust derivative of each log-likelihood by its log variance."""
    return 0.5 * (np.minimum(scores**2, _CLIP) / _CLIPPED_MEAN - 1)


VARIANCE_INFORMATION = 0.5 * _CLIPPED_SLOPE  # that one such score holds


@dataclass
class Scoring:
    """Parameters that each event moves by one step of Fisher scoring."""

    values: Floats
    information: Floats
    events: int = 0

    @classmethod
    def of(cls, values: Floats) -> "Scoring":
        return cls(values=values.astype(float), information=np.zeros((len(values), len(values))))

    @property
    def keep(self) -> float:
        """The memory is a third of the past, since early events were weighed with wrong values."""
        return 1 - 1 / min(5 + self.events / 3, _MEMORY)

    def step(self, score: Floats, information: Floats, start: Floats, largest: float = np.inf) -> None:
        self.information = self.keep * self.information + information
        step = np.linalg.solve(self.information + np.diag(start), score)
        self.values = self.values + step / max(1.0, np.abs(step).max() / min(largest, _LARGEST_STEP))
        self.events += 1


@dataclass
class PickErrors:
    law: Scoring
    sensor_logs: Floats  # (sensors,)
    sensor_information: Floats
    # What the law is measured from: the first event's median distance, and the first magnitude.
    metres: float | None = None
    magnitude: float | None = None

    @classmethod
    def start(cls, sensors: int) -> "PickErrors":
        return cls(Scoring.of(np.zeros(len(_START))), np.zeros(sensors), np.zeros(sensors))

    def features(self, observation: Observation, rays: Rays) -> Floats:
        """(picks, 10): what the law multiplies."""
        metres = np.maximum(np.linalg.norm(rays.chords, axis=1), 1e-6)
        if self.metres is None and not observation.counted:
            self.metres = float(np.median(metres))
        if self.magnitude is None and not observation.counted:
            self.magnitude = observation.magnitude
        return self._features_at(rays.phase, rays.stated, metres, observation.magnitude)

    def _features_at(self, phase: Indices, stated: Mask, metres: Floats, magnitude: float | None) -> Floats:
        far = np.clip(np.log(metres / (self.metres or 1.0)), *_LOG_DISTANCES)
        known = magnitude is not None and self.magnitude is not None
        size = float(np.clip((magnitude or 0) - (self.magnitude or 0), *_MAGNITUDES)) * known
        rows = np.zeros((len(metres), len(_START)))
        rows[np.arange(len(metres)), phase + 2 * stated] = 1
        rows[:, 4], rows[:, 5], rows[:, 6], rows[:, 7], rows[:, 8] = far, far**2, size, size**2, size * far
        rows[:, 9] = self.magnitude is not None and not known  # events with no magnitude may be another kind
        rows[np.flatnonzero(stated), 4:] = 0
        return rows

    def variance(self, features: Floats, rays: Rays) -> Floats:
        """Of each pick, in square seconds."""
        logs = features @ self.law.values + ~rays.stated * self.sensor_logs[rays.sensor]
        return rays.sigma**2 * np.exp(np.clip(logs, *_LOG_FACTORS))

    def typical(self, phase: int, metres: Floats, magnitude: float | None) -> Floats:
        """The error of picks that state none, over the site's, at a usual sensor."""
        features = self._features_at(
            np.full(len(metres), phase), np.zeros(len(metres), dtype=bool), metres, magnitude
        )
        return np.exp(np.clip(features @ self.law.values + np.median(self.sensor_logs), *_LOG_FACTORS) / 2)

    def learn_law(self, features: Floats, scores: Floats, shares: Floats) -> None:
        """`scores` are standardised residuals, and `shares` the pick's own part of each one's variance."""
        information = VARIANCE_INFORMATION * shares**2
        self.law.step(
            features.T @ (shares * variance_score(scores)),
            features.T @ (information[:, None] * features),
            _START,
        )

    def learn_sensors(self, rays: Rays, scores: Floats, shares: Floats) -> None:
        score, information = shares * variance_score(scores), VARIANCE_INFORMATION * shares**2
        # A sensor learns only how it differs from the event's other picks.
        score -= information * score.sum() / max(information.sum(), 1e-12)
        own, count = rays.sensor[~rays.stated], len(self.sensor_logs)
        self.sensor_information[own] *= 1 - 1 / _MEMORY
        self.sensor_information += np.bincount(own, information[~rays.stated], count)
        step = np.bincount(own, score[~rays.stated], count) / (self.sensor_information + _SENSOR_START)
        self.sensor_logs = np.clip(self.sensor_logs + step, -_LOG_SENSOR, _LOG_SENSOR)

    def add_sensors(self, count: int) -> None:
        self.sensor_logs = np.pad(self.sensor_logs, (0, count))
        self.sensor_information = np.pad(self.sensor_information, (0, count))

    def forget_sensor(self, sensor: int) -> None:
        self.sensor_logs[sensor] = self.sensor_information[sensor] = 0
