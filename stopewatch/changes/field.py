"""The change of the rock since the baseline, as a field in space and time.

    a(x, t) = sum over increments k of  s_k(t) a_k(x)

The *amount* a is the fractional fall of slowness, so velocity has changed by a / (1 - a). It has one value
for P and one for S, on the nodes of a lattice. An *increment* is one detected change. It has a shape a_k of
its own, and comes as a step or as a ramp s_k, from its *onset* on. A ray's delay is minus the integral of a
along it, in seconds of travel time.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy import sparse

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.constants import LARGEST_AMOUNT, NODE_SPACING
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.kernels.rays import seconds_at_nodes
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site


def velocity_change(amounts: Floats | float) -> Floats:
    """The relative change of velocity for these amounts."""
    return 1 / (1 - np.minimum(amounts, LARGEST_AMOUNT)) - 1


@lru_cache(maxsize=4)
def _every_node(size: int) -> Indices:
    return np.arange(size, dtype=np.int32)


def sensitivities(paths: Floats, travel: Floats, lattice: Lattice, nodes: Indices | None) -> sparse.csr_array:
    """The sensitivity kernel, (rays, nodes): each ray's seconds at each of these nodes, or at all."""
    if nodes is None:
        columns, low, high = _every_node(lattice.size), np.full(3, -np.inf), np.full(3, np.inf)
    else:
        columns = np.full(lattice.size, -1, dtype=np.int32)
        columns[nodes] = np.arange(len(nodes))
        cells = np.array(np.unravel_index(nodes, lattice.shape), dtype=float).reshape(3, -1)
        low, high = cells.min(axis=1, initial=np.inf) - 1, cells.max(axis=1, initial=-np.inf) + 1
    count = lattice.size if nodes is None else len(nodes)
    arrays = seconds_at_nodes(
        np.ascontiguousarray(paths, dtype=np.float32),
        np.ascontiguousarray(travel, dtype=float),
        lattice.spacing,
        columns.reshape(lattice.shape),
        low,
        high,
    )
    return sparse.csr_array(arrays, shape=(len(paths), count))


def delays_of(kernel: sparse.csr_array, amounts: Floats, phase: Indices) -> Floats:
    """The rays' delays in seconds, for (2, nodes) amounts."""
    return -np.where(phase, kernel @ amounts[1], kernel @ amounts[0]).astype(float)


@dataclass(frozen=True)
class Anomaly:
    """Amounts at some nodes of a lattice, and zero at the others."""

    lattice: Lattice
    nodes: Indices
    amounts: Floats  # There is a row for P and one for S.

    @classmethod
    def of(cls, lattice: Lattice, amounts: Floats) -> "Anomaly":
        """Make one from the amounts for P and S at all nodes."""
        nodes = np.flatnonzero(amounts.any(axis=0)).astype(np.int32)
        return cls(lattice, nodes, amounts[:, nodes].astype(np.float32))

    @classmethod
    def filling(cls, lattice: Lattice, ellipsoid: Ellipsoid, amount: float) -> "Anomaly":
        nodes, shares = ellipsoid.filling(lattice)
        amounts = amount * np.outer(ellipsoid.by_phase, shares)
        return cls(lattice, nodes.astype(np.int32), amounts.astype(np.float32))

    def everywhere(self) -> Floats:
        """The amounts for P and S at all nodes."""
        amounts = np.zeros((2, self.lattice.size), dtype=np.float32)
        amounts[:, self.nodes] = self.amounts
        return amounts

    def delays(self, paths: Floats, travel: Floats, phase: Indices) -> Floats:
        return delays_of(sensitivities(paths, travel, self.lattice, self.nodes), self.amounts, phase)


@dataclass(frozen=True)
class Onset:
    """When an increment came: at once, or steadily over `rise_seconds`."""

    seconds: float  # It began at this time, since 1970.
    rise_seconds: float = 0.0

    @property
    def end_seconds(self) -> float:
        return self.seconds + self.rise_seconds

    def share_at(self, seconds: Floats | float) -> Floats:
        """How much of the increment had come at these times."""
        if not self.rise_seconds:
            return np.asarray(np.asarray(seconds) >= self.seconds, dtype=float)
        return np.clip((np.asarray(seconds) - self.seconds) / self.rise_seconds, 0, 1)


@dataclass(frozen=True)
class Template:
    """An ellipsoid that is fitted to a change. With a sign it has been detected, and may start a region."""

    ellipsoid: Ellipsoid
    sign: int


@dataclass(eq=False)
class Increment:
    """One detected change of the field. While it is `open`, its shape and onset are fitted again."""

    anomaly: Anomaly
    onset: Onset
    estimate: Anomaly  # This is the last fit, with the undetected parts that `anomaly` leaves out.
    templates: list[Template] = field(default_factory=list)
    expected: Anomaly | None = None  # This part of it came with a declared void.
    open: bool = True
    fits: int = 0  # It has been fitted so many times since its last detection.
    fitted_from: int = 0  # The last fit had so many events since the onset.


@dataclass
class ChangeField:
    """The arrays have a value for each node of `lattice`, and the first two have a row for P and for S."""

    lattice: Lattice
    total: Floats  # This is the sum of all increments.
    accepted: Floats  # This part of the total has been made the new baseline.
    expected: Floats  # This part of the total's mean over P and S came with a declared void.
    std: Floats  # This is the standard deviation of the total's local mean around each node.
    increments: list[Increment] = field(default_factory=list)
    complete_seconds: float = 0.0  # From this time on, every increment has come in full.

    @classmethod
    def start(cls, site: Site) -> "ChangeField":
        lattice = site.layout.grid.covering(NODE_SPACING * site.range)
        total, accepted = np.zeros((2, 2, lattice.size), dtype=np.float32)
        expected, std = np.zeros((2, lattice.size), dtype=np.float32)
        return cls(lattice, total, accepted, expected, std)

    @property
    def open(self) -> list[Increment]:
        """The increments that are still being fitted, oldest first."""
        return sorted((each for each in self.increments if each.open), key=lambda each: each.onset.seconds)

    def add(self, increment: Increment) -> None:
        self.increments.append(increment)
        self.total[:, increment.anomaly.nodes] += increment.anomaly.amounts
        self.complete_seconds = max(self.complete_seconds, increment.onset.end_seconds)

    def revise(self, increment: Increment, anomaly: Anomaly, onset: Onset) -> None:
        self.total[:, increment.anomaly.nodes] -= increment.anomaly.amounts
        self.total[:, anomaly.nodes] += anomaly.amounts
        increment.anomaly, increment.onset = anomaly, onset
        self.complete_seconds = max(self.complete_seconds, onset.end_seconds)

    def expect(self, increment: Increment, amounts: Floats) -> None:
        """Set the expected part of an increment, given for each of its nodes."""
        if increment.expected:
            self.expected[increment.expected.nodes] -= increment.expected.amounts[0]
        nodes, amounts = increment.anomaly.nodes[amounts != 0], amounts[amounts != 0]
        self.expected[nodes] += amounts
        increment.expected = Anomaly(self.lattice, nodes, np.stack([amounts] * 2)) if len(nodes) else None

    def turn_back(self, now: float) -> None:
        """The clock had run ahead, so every increment has come by `now`."""
        for each in self.increments:
            if each.onset.end_seconds > now:
                each.onset, each.open = Onset(min(each.onset.seconds, now)), False
        self.complete_seconds = min(self.complete_seconds, now)

    def delays(self, paths: Floats, travel: Floats, phase: Indices, seconds: float) -> Floats:
        """The delays of one event's rays, in the rock as it was at that time."""
        if not self.increments:
            return np.zeros(len(paths))
        now = delays_of(sensitivities(paths, travel, self.lattice, None), self.total, phase)
        return now - self.delays_since(paths, travel, phase, seconds)

    def delays_since(self, paths: Floats, travel: Floats, phase: Indices, seconds: float) -> Floats:
        """The delays that the changes after that time would add to one event's rays."""
        delays = np.zeros(len(paths))
        if seconds < self.complete_seconds:
            for each in self.increments:
                if seconds < each.onset.end_seconds:
                    delays += (1 - each.onset.share_at(seconds)) * each.anomaly.delays(paths, travel, phase)
        return delays

    def log_velocities(self, amounts: Floats, onto: Lattice) -> Floats:
        """Turn (rows, nodes) amounts into logarithms of relative velocity, on another lattice."""
        logs = np.log1p(velocity_change(amounts))
        return np.stack(
            [each if onto == self.lattice else self.lattice.resample(each, onto).ravel() for each in logs]
        )
