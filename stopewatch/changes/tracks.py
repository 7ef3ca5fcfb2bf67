"""One change is one track: a body, and the steps by which its velocity has moved from the reference."""

from dataclasses import dataclass, field, replace

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.bodies import Body
from stopewatch.changes.timeline import Span
from stopewatch.grid import Lattice

SHAPE_ERROR = 0.1  # of a track's largest amount: no body is quite an ellipsoid, and no ray is quite fixed
LARGEST_AMOUNT = 0.6  # which keeps a velocity finite; a void is about -2
CLEAR = 3.0  # standard deviations from zero at which a change is clear of its own spread
# The spread of `Body.shear`, half its prior's, below which the picks have told Vs from Vp.
_SHEAR_KNOWN = 0.15


@dataclass(frozen=True)
class Step:
    seconds: float  # its onset, since 1970
    amount: float  # the share of their time in the body that rays save, beyond the steps before
    rise_seconds: float = 0.0  # over which it came, steadily: this is creep
    settled: bool = False  # its evidence is no longer all there, so it is not fitted again

    def share_at(self, seconds: Floats) -> Floats:
        """How much of it had come."""
        if not self.rise_seconds:
            return np.asarray(seconds >= self.seconds, dtype=float)
        return np.clip((seconds - self.seconds) / self.rise_seconds, 0, 1)


@dataclass
class Track:
    number: int
    sign: int
    body: Body
    steps: list[Step]  # oldest first
    fit_std: float = 0.0  # of the sum of the steps, given the body's shape
    shear_std: float = 1.0
    peak_amount: float = 0.0
    peak_seconds: float = 0.0
    shaped_from: int = 0  # the events that the body's shape was last fitted to
    observed: bool = True  # recent rays would show the rock going back
    overshadowed: bool = False  # it is within the error of the other bodies' shapes, and no change of its own
    events: list[str] = field(default_factory=list)  # those that show it best
    sensors: list[int] = field(default_factory=list)
    timeline: list[Span] = field(default_factory=list)

    def settle(self) -> None:
        self.steps = [replace(step, settled=True) for step in self.steps]

    @property
    def onset_seconds(self) -> float:
        return self.steps[0].seconds

    @property
    def amount(self) -> float:
        return sum(step.amount for step in self.steps)

    @property
    def amount_std(self) -> float:
        return float(np.hypot(self.fit_std, SHAPE_ERROR * self.peak_amount))

    @property
    def resolves_shear(self) -> bool:
        return self.shear_std < _SHEAR_KNOWN

    def changes(self, amount: float | None = None) -> tuple[float, float]:
        """The relative change of Vp and of Vs. They are the same unless the picks tell them apart."""
        by_phase = self.body.by_phase if self.resolves_shear else np.ones(2)
        amounts = np.minimum((self.amount if amount is None else amount) * by_phase, LARGEST_AMOUNT)
        vp, vs = (1 / (1 - amounts) - 1).tolist()
        return vp, vs

    def amounts_at(self, seconds: Floats) -> Floats:
        return np.sum([step.amount * step.share_at(seconds) for step in self.steps], axis=0)

    def delays(self, paths: Floats, travel: Floats, phase: Indices, seconds: Floats) -> Floats:
        """Of rays at these times."""
        return self.amounts_at(seconds) * self.body.delays(paths, travel, phase)


def standing_logs(tracks: list[Track], lattice: Lattice) -> Floats:
    """(2, nodes): the logs of Vp and Vs over their baseline."""
    logs = np.zeros((2, lattice.size), dtype=np.float32)
    for track in tracks:
        nodes, shares = track.body.filling(lattice)
        logs[:, nodes] += np.log1p(track.changes())[:, None] * shares
    return logs
