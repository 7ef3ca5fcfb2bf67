"""The regions of the change field, each of which may be an alert.

A region is a connected set of nodes at which the field has one sign, and is large both in itself and beside
the largest value near by. It keeps its number for as long as it overlaps itself, so it can move and grow.
Regions of one sign within two nodes of each other are one. A new region must overlap the template of a
detection, with its sign. Its *core* is the part that is at least half as large as its peak, and an alert
reports the core's mean, centre and second moments.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.constants import FLANK_NODES, FLANK_SHARE, SP_CONTRAST_STD
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import velocity_change
from stopewatch.changes.timeline import Span
from stopewatch.grid import Lattice


@dataclass(eq=False, kw_only=True)
class Region:
    number: int
    sign: int
    nodes: Indices
    ellipsoid: Ellipsoid  # This has the core's centre and second moments.
    amounts: tuple[float, float]  # These are the core's means, for P and S.
    amount_std: float
    leakage: float = 0.0  # This part of that standard deviation comes from other changes; see `register.py`.
    sp_contrast_std: float = SP_CONTRAST_STD  # This is the standard deviation of its S-P contrast.
    onset_seconds: float
    peak_amount: float = 0.0  # This is the largest amount for P so far. It was reached at `peak_seconds`.
    peak_seconds: float = 0.0
    observed: bool = True  # Recent rays would show the rock going back.
    events: list[str] = field(default_factory=list)  # These events and sensors show it best.
    sensors: list[int] = field(default_factory=list)
    timeline: list[Span] = field(default_factory=list)
    joined: list[int] = field(default_factory=list)  # The regions with these numbers have become part of it.

    @property
    def amount(self) -> float:
        return sum(self.amounts) / 2

    @property
    def resolves_vs(self) -> bool:
        """Whether the picks resolve Vs from Vp, by leaving under 0.6 of the contrast's prior error."""
        return self.sp_contrast_std < 0.6 * SP_CONTRAST_STD

    def changes(self) -> tuple[float, float]:
        """The relative change of Vp and of Vs. They are the same unless the picks resolve them."""
        vp, vs = velocity_change(np.array(self.amounts if self.resolves_vs else [self.amount] * 2)).tolist()
        return vp, vs


def dilated(lattice: Lattice, nodes: Indices | Mask, cells: int = 1) -> Mask:
    """These nodes, and all that are within so many nodes of them."""
    marked = np.zeros(lattice.size, dtype=bool)
    marked[nodes] = True
    return ndimage.maximum_filter(marked.reshape(lattice.shape), 2 * cells + 1).ravel()


def components(amounts: Floats, expected: Floats, lattice: Lattice, floor: float) -> list[Indices]:
    """The connected sets of nodes at which the amounts are over `floor`, and not a larger one's flank.

    Sets that are only a node or two apart are one. An `expected` change near by counts double in
    deciding what is a flank.
    """
    volume = amounts.reshape(lattice.shape)
    nearby = ndimage.maximum_filter(volume + 2 * expected.reshape(lattice.shape), 2 * FLANK_NODES + 1)
    inside = (volume > floor) & (volume > FLANK_SHARE * nearby)
    labels = (ndimage.label(ndimage.binary_dilation(inside))[0] * inside).ravel()
    nodes = np.flatnonzero(labels).astype(np.int32)
    nodes = nodes[np.argsort(labels[nodes], kind="stable")]
    return np.split(nodes, np.flatnonzero(np.diff(labels[nodes])) + 1) if len(nodes) else []


def core_of(sizes: Floats, nodes: Indices) -> tuple[Indices, Floats]:
    """A region's core, and the weights of its nodes. `sizes` are the field's unsigned values."""
    peak = np.mean(np.sort(sizes[nodes])[-3:])
    core = nodes[sizes[nodes] >= peak / 2]
    return core, sizes[core] / sizes[core].sum()


def ellipsoid_of(lattice: Lattice, core: Indices, weights: Floats) -> Ellipsoid:
    """The ellipsoid with the weighted nodes' moments. Its variance along an axis is a fifth of r squared."""
    places = lattice.positions(core)
    centre = weights @ places
    moments = (places - centre).T @ (weights[:, None] * (places - centre))
    moments += lattice.spacing**2 / 12 * np.eye(3)  # Each node represents a cube.
    variances, directions = np.linalg.eigh(moments)
    return Ellipsoid(centre, (directions * np.log(5 * variances) / 2) @ directions.T)
