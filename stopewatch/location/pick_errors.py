"""The variance of a pick, learnt from the residuals by Fisher scoring.

With d the logarithm of the distance and m the magnitude, both measured from those of the first event,

    ln(variance / site's variance) = a[phase] + b1 d + b2 d² + b3 m + b4 m² + b5 m d + c[sensor]

An event with no magnitude gets a constant in place of the terms in m. A pick that states its own standard
deviation keeps it, times one factor for each phase. Each event moves the coefficients by I^-1 U, where U is
the derivative of its log-likelihood and I is the Fisher information, accumulated with exponential forgetting.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.location.observation import Observation, Rays
from stopewatch.location.robust import CLIPPED_MEAN

# Standardised residuals are clipped at two standard deviations, so that a mispick counts no more than a poor
# pick. The slope of their mean square follows from that clip, for Gaussian errors.
_CLIP, _CLIPPED_SLOPE = 4.0, 0.80
_MEMORY = 300  # This many events give errors to 2 %, and still follow a new picker within a day.
# One event moves a log variance by no more than this, beyond which the quadratic approximation fails.
_LARGEST_STEP = 0.5
# This is the prior information of each coefficient. The four intercepts are less certain than the slopes.
_START = np.array([1.0, 1.0, 1.0, 1.0, 4.0, 25.0, 4.0, 25.0, 25.0, 10.0])
# A sensor's term has the prior information of fifteen picks, so that its first few do not decide it.
_SENSOR_START = 6.0
_LOG_SENSOR = 2 * np.log(20.0)  # A sensor's standard deviation stays within a factor of 20 of the others'.
# A pick's standard deviation stays within these factors of the stated one.
_LOG_FACTORS = 2 * np.log([0.05, 200.0])
# The offsets d and m are clipped to these ranges, so that the quadratic is not extrapolated far.
_LOG_DISTANCES, _MAGNITUDES = (-2.0, 1.5), (-2.5, 2.5)


def variance_score(scores: Floats) -> Floats:
    """Return the robust derivative of each standardised residual's log-likelihood by its log variance."""
    return 0.5 * (np.minimum(scores**2, _CLIP) / CLIPPED_MEAN - 1)


VARIANCE_INFORMATION = 0.5 * _CLIPPED_SLOPE  # This is the Fisher information of one such residual.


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
    def forgetting_factor(self) -> float:
        """The forgetting factor. The memory is a third of the past, as early events had wrong weights."""
        return 1 - 1 / min(5 + self.events / 3, _MEMORY)

    def step(self, score: Floats, information: Floats, start: Floats, largest: float = np.inf) -> None:
        """Take one event's score (n,) and information (n, n).

        `start` is the (n,) prior information, and `largest` bounds the change of any parameter.
        """
        self.information = self.forgetting_factor * self.information + information
        step = np.linalg.solve(self.information + np.diag(start), score)
        self.values = self.values + step / max(1.0, np.abs(step).max() / min(largest, _LARGEST_STEP))
        self.events += 1


@dataclass
class PickErrors:
    """The learnt model of pick variances. `law` has the coefficients that all sensors share."""

    law: Scoring
    sensor_logs: Floats  # These are the (sensors,) terms c of the log variance.
    sensor_information: Floats
    # Distances are measured from the first event's median, and magnitudes from the first one that was given.
    metres: float | None = None
    magnitude: float | None = None

    @classmethod
    def start(cls, sensors: int) -> "PickErrors":
        return cls(Scoring.of(np.zeros(len(_START))), np.zeros(sensors), np.zeros(sensors))

    def features(self, observation: Observation, rays: Rays) -> Floats:
        """Return the (picks, 10) design matrix of the log variances. The first event sets its origin."""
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
        rows[:, 9] = self.magnitude is not None and not known  # Events with no magnitude may differ.
        rows[np.flatnonzero(stated), 4:] = 0
        return rows

    def variance(self, features: Floats, rays: Rays) -> Floats:
        """Return each pick's variance, (picks,) in square seconds."""
        logs = features @ self.law.values + ~rays.stated * self.sensor_logs[rays.sensor]
        return rays.sigma**2 * np.exp(np.clip(logs, *_LOG_FACTORS))

    def typical(self, phase: int, metres: Floats, magnitude: float | None) -> Floats:
        """Return a median sensor's standard deviation over the site's, at each distance in `metres`.

        It holds for picks that state none. `phase` is 0 for P and 1 for S.
        """
        features = self._features_at(
            np.full(len(metres), phase), np.zeros(len(metres), dtype=bool), metres, magnitude
        )
        return np.exp(np.clip(features @ self.law.values + np.median(self.sensor_logs), *_LOG_FACTORS) / 2)

    def learn_shared_terms(self, features: Floats, scores: Floats, shares: Floats) -> None:
        """Update the shared coefficients from one event.

        `scores` are its (picks,) standardised residuals, and `shares` the fraction of each one's variance
        that is the pick's own and not the model's.
        """
        information = VARIANCE_INFORMATION * shares**2
        self.law.step(
            features.T @ (shares * variance_score(scores)),
            features.T @ (information[:, None] * features),
            _START,
        )

    def learn_sensors(self, rays: Rays, scores: Floats, shares: Floats) -> None:
        """Update the sensors' terms from one event. The arguments are as for `learn_shared_terms`."""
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
