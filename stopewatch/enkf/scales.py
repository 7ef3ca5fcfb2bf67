"""How wrong the stated errors of picks, firing times and the prior are, learnt from the innovations.

The innovations d of an event have a covariance S, of which each of these errors gives a part A. The log of a
factor on A is moved by one step of Fisher scoring for each event, towards its maximum likelihood:

    score = (d' S^-1 A S^-1 d - trace(S^-1 A)) / 2,        information = trace((S^-1 A)^2) / 2

The first term of the score is capped, so that one outlying event cannot move a factor far.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.location.observation import Rays
from stopewatch.location.pick_errors import PickErrors, Scoring

_PRIOR_EVENTS = 150  # Later innovations reflect the filter's own errors, and no longer the prior.
_NARROWEST = 0.25  # The prior's standard deviation is never learnt as less than this share of the stated one.
# It may grow to this log velocity, and by this factor. In rock more varied, rays leave their traced paths.
_WIDEST, _MOST_WIDENED = 0.07, 5.0
_FIRING_FACTORS = (0.01, 1000.0)  # A firing time's error lies between these multiples of the pick error.
_FIRST_FIRING = 0.2  # It starts at this one. A firing time is recorded and not picked, so it is often better.
_START = np.ones(1)  # A stated value counts as this much information.
_TAIL = 8.0  # One event counts for at most this many times what is expected of it.
_MISFIT_MEMORY, _MOST_MISFIT = 100, 3.0  # The misfit is a mean over so many events, each capped at this.
_TYPICAL_MEMORY = 50  # The typical pick errors are a mean over so many events.
# A sensor whose errors exceed the others' by more than this factor is left to the test of the sensors.
_WIDEST_SENSOR = 2.5


@dataclass
class Scales:
    errors: PickErrors
    typical_logs: Floats  # These are the recent mean logs of the P and the S errors, over the stated ones.
    firing: Scoring  # This is the log of a firing time's variance, over that of the site's picks.
    misfit: float = 1.0  # This is the recent reduced chi-squared of the residuals.
    prior_log: float = 0.0  # This is the log of the factor on the prior's variance.
    prior_information: float = 0.0
    prior_events: int = 0

    @classmethod
    def start(cls, sensors: int) -> "Scales":
        return cls(PickErrors.start(sensors), np.zeros(2), Scoring.of(2 * np.log([_FIRST_FIRING])))

    @property
    def picks(self) -> Floats:
        """Typical factors on the stated errors of P and of S picks."""
        return np.exp(self.typical_logs)

    @property
    def prior(self) -> float:
        return float(np.exp(self.prior_log / 2))

    def firing_sigma(self, pick_sigma: float) -> float:
        return pick_sigma * float(np.exp(self.firing.values[0] / 2))

    def forget_prior(self) -> None:
        self.prior_log = self.prior_information = self.prior_events = 0

    def take_sensors(self, measured: PickErrors) -> None:
        """A sensor's factor is measured against its old picks. Against the model it would hide a fault."""
        logs = measured.sensor_logs - np.median(measured.sensor_logs)
        self.errors.sensor_logs = np.clip(logs, -2 * np.log(_WIDEST_SENSOR), 2 * np.log(_WIDEST_SENSOR))

    def learn_picks(
        self, features: Floats, rays: Rays, variance: Floats, scores: Floats, shares: Floats
    ) -> None:
        self.errors.learn_shared_terms(features, scores, shares)
        for phase in np.unique(rays.phase):
            log = np.mean(0.5 * np.log(variance / rays.sigma**2)[rays.phase == phase])
            self.typical_logs[phase] += (log - self.typical_logs[phase]) / min(
                self.errors.law.events, _TYPICAL_MEMORY
            )

    def learn_misfit(self, square: float) -> None:
        """Follow the residuals' mean square, which scales the stated errors of locations."""
        self.misfit += (float(np.clip(square, 0, _MOST_MISFIT)) - self.misfit) / _MISFIT_MEMORY

    def learn_prior(self, precision: Floats, innovation: Floats, part: Floats, prior_std: float) -> None:
        """`precision` inverts the innovations' covariance, of which `part` is the fields'."""
        self.prior_events += 1
        if self.prior_events <= _PRIOR_EVENTS:
            score, information = _score(precision, innovation, part)
            self.prior_information += information
            limits = 2 * np.log([_NARROWEST, np.clip(_WIDEST / prior_std, 1, _MOST_WIDENED)])
            step = np.clip(score / (self.prior_information + _START[0]), -0.5, 0.5)
            self.prior_log = float(np.clip(self.prior_log + step, *limits))

    def learn_firing(self, precision: Floats, innovation: Floats, variance: float) -> None:
        score, information = _score(precision, innovation, np.full(precision.shape, variance))
        self.firing.step(np.array([score]), np.array([[information]]), _START)
        self.firing.values = np.clip(self.firing.values, *(2 * np.log(_FIRING_FACTORS)))


def _score(precision: Floats, innovation: Floats, part: Floats) -> tuple[float, float]:
    """The log-likelihood's derivative by the log of one part of the covariance, and its information."""
    weighted, share = precision @ innovation, precision @ part
    expected = float(np.trace(share))
    return 0.5 * (min(float(weighted @ part @ weighted), _TAIL * expected) - expected), 0.5 * float(
        np.sum(share * share.T)
    )
