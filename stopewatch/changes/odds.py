"""What one witness is worth.

Real picks have odd events, such as those of another mechanism, and sensors whose picker skips a cycle for a
while. Either can look like changed rock. So one event's or one sensor's evidence counts for no more than the
odds against such a thing, which each site measures on its own past.
"""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.history import IGNORED, Picks
from stopewatch.changes.kernels import HUBER, MOST_WORTH

_START_SHARE, _START_EVENTS = 0.02, 20  # what is assumed at first, and how firmly
_MEMORY = 3000  # events
_ODDS_OF_SIZE = 0.5  # in log-likelihood, that an odd one has just the size and sign that a body needs
_LEAST_WORTH = 2.0  # so that no change needs more than a dozen witnesses
_SLIP, _SLIPPED = 0.75, 8.0  # a sensor's residuals have moved by this many errors, with this log-likelihood


@dataclass
class Odds:
    share: float = _START_SHARE  # of the witnesses that are odd
    events: int = _START_EVENTS

    def note(self, share: float) -> None:
        self.events += 1
        self.share += (share - self.share) / min(self.events, _MEMORY)

    @property
    def worth(self) -> float:
        """The most log-likelihood that one witness can give."""
        return float(np.clip(_ODDS_OF_SIZE - np.log(max(self.share, 1e-9)), _LEAST_WORTH, MOST_WORTH))


@dataclass
class Slips:
    """How often the sensors' residuals step by themselves. Where they never do, two can show a change."""

    cusums: Floats  # (tables, 2): for a step late, and early
    odds: Odds = field(default_factory=Odds)

    def add(self, picks: Picks) -> None:
        own = picks.sigma < IGNORED
        scores, tables = np.clip(picks.residual / picks.sigma, -HUBER, HUBER)[own], picks.table[own]
        # Held at twice the level, so that a slip that has ended is soon seen to have.
        steps = _SLIP * np.column_stack([scores, -scores]) - _SLIP**2 / 2
        self.cusums[tables] = np.clip(self.cusums[tables] + steps, 0, 2 * _SLIPPED)
        self.odds.note(float(np.mean(self.cusums[tables].max(axis=1) > _SLIPPED)))
