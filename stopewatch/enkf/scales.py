"""How wrong the stated pick errors and prior are, learnt from the innovations.

Three variances are scaled: P picks, S picks, and the ensemble's fields. Each event moves their logarithms by
a step of Fisher scoring on its likelihood, which is taken as Student's t so that one bad event moves little.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.grid import Array

_START = np.array([2.0, 2.0, 1.0])  # information in the stated values
_KEEP = np.array([0.99, 0.99, 1.0])  # pick errors change with time; the prior was only ever one number
_LOWEST = 2 * np.log([0.1, 0.1, 0.25])
_WIDEST = (
    0.07  # the prior is not widened past this spread, at which rays no longer stay where they were traced
)
_PRIOR_EVENTS = 150  # later innovations tell of the filter's own errors, and no longer of the prior
_LAG = 30  # events
_TAIL = 30.0  # degrees of freedom


@dataclass
class Scales:
    logs: Array
    information: Array
    highest: Array
    lagging: Array  # a running mean of `logs`
    events: int = 0

    @classmethod
    def start(cls, learning: bool, prior_std: float) -> "Scales":
        """Scales of one, taken as certain if they are not to be learnt."""
        highest = 2 * np.log([100.0, 100.0, np.clip(_WIDEST / prior_std, 1, 5)])
        return cls(np.zeros(3), np.eye(3) * (0.0 if learning else 1e6), highest, np.zeros(3))

    @property
    def picks(self) -> Array:
        """Factors on the stated errors of P and of S picks."""
        return np.exp(self.logs[:2] / 2)

    @property
    def prior(self) -> float:
        return float(np.exp(self.logs[2] / 2))

    def forget_prior(self, learning: bool) -> None:
        if learning:
            self.logs[2] = self.information[2, :] = self.information[:, 2] = self.events = 0

    def caution(self) -> Array:
        """Factors on the variances for two standard errors, and for a pick error that is still rising."""
        errors = np.sqrt(np.diag(np.linalg.inv(self.information + np.diag(_START))))
        return np.exp(2 * (errors + np.maximum(self.logs - self.lagging, 0) * [1, 1, 0]))

    def learn(
        self, precision: Array, innovation: Array, phase: Array, variance: Array, fields: Array
    ) -> None:
        """`precision` inverts the innovations' covariance, of which `variance` and `fields` are parts."""
        self.events += 1
        early = self.events <= _PRIOR_EVENTS
        pull, fields = precision @ innovation, fields * early
        own = [variance * (phase == 0), variance * (phase == 1)]
        parts = [precision * own[0], precision * own[1], precision @ fields]
        expected = np.array([np.trace(part) for part in parts])
        found = np.array([pull**2 @ own[0], pull**2 @ own[1], pull @ fields @ pull])
        found *= (_TAIL + expected.sum()) / (_TAIL + found.sum())
        keep = np.sqrt(np.outer(_KEEP, _KEEP))
        fresh = 0.5 * np.array([[np.sum(a * b.T) for b in parts] for a in parts])
        self.information = keep * self.information + fresh * _TAIL / (_TAIL + expected.sum())
        step = np.linalg.solve(self.information + np.diag(_START), 0.5 * (found - expected))
        self.logs = np.clip(self.logs + np.clip(step, -0.5, 0.5) * [1, 1, early], _LOWEST, self.highest)
        self.lagging += (self.logs - self.lagging) / _LAG
