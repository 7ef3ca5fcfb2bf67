"""The cap on the evidence that one event or one sensor can give.

Real picks have outlying events, such as those of another mechanism, and sensors whose picker skips a cycle
for a while. Either can look like changed rock. If a share e of them is outlying, and half of those have the
sign that a change needs, then the likelihood ratio of one of them can be no more than 2 / e. So

    cap = ln(2 / e)

Each site measures e on its own past.
"""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.constants import (
    CAP_LIMITS,
    HISTORY_EVENTS,
    IGNORED,
    PRIOR_CONTAMINATION,
    PRIOR_EVENTS,
    UNUSUAL_EVIDENCE,
)
from stopewatch.changes.history import Picks
from stopewatch.location.huber import HUBER


@dataclass
class Contamination:
    """A running mean of the share e."""

    rate: float = PRIOR_CONTAMINATION
    events: int = PRIOR_EVENTS

    def note(self, share: float) -> None:
        self.events += 1
        self.rate += (share - self.rate) / min(self.events, HISTORY_EVENTS)

    @property
    def cap(self) -> float:
        return float(np.clip(np.log(2 / max(self.rate, 1e-9)), *CAP_LIMITS))


@dataclass
class StationSteps:
    """The rate at which single sensors' residuals step, which sets the penalty of a clock step in the test.

    Where such steps are rare the penalty is high, and delays at two sensors are enough to detect a change.
    """

    cusums: Floats  # Each sensor and phase has a CUSUM for a late step, and one for an early step.
    contamination: Contamination = field(default_factory=Contamination)

    def add(self, picks: Picks) -> None:
        used, step = picks.sigma < IGNORED, HUBER / 2
        z_scores, tables = np.clip(picks.residual / picks.sigma, -HUBER, HUBER)[used], picks.table[used]
        ratios = step * np.column_stack([z_scores, -z_scores]) - step**2 / 2
        # The sums are held at twice the level that counts, so that they soon fall when a step has ended.
        self.cusums[tables] = np.clip(self.cusums[tables] + ratios, 0, 2 * UNUSUAL_EVIDENCE)
        self.contamination.note(float(np.mean(self.cusums[tables].max(axis=1) > UNUSUAL_EVIDENCE)))
