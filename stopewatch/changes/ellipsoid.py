"""An ellipsoid of rock, which may be anything from a sphere to a sheet."""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.kernels.rays import time_inside
from stopewatch.grid import Lattice


@dataclass(frozen=True)
class Ellipsoid:
    centre: Floats  # The place has the shape (3,), in local metres.
    log_shape: Floats  # This symmetric matrix has the axes as eigenvectors, and the log radii as eigenvalues.
    # The S-P contrast is (b_S - b_P) / (b_S + b_P), with b the amounts for the two phases. It is zero except
    # in ellipsoids that were migrated from an older data format.
    sp_contrast: float = 0.0

    @classmethod
    def sphere(cls, centre: Floats, radius: float) -> "Ellipsoid":
        return cls(np.asarray(centre, dtype=float), np.log(radius) * np.eye(3))

    @property
    def radius(self) -> float:
        """The radius of the sphere with the same volume, in metres."""
        return float(np.exp(np.trace(self.log_shape) / 3))

    def axes(self) -> tuple[Floats, Floats]:
        """The radii in metres, shortest first, and their directions as columns."""
        logs, directions = np.linalg.eigh(self.log_shape)
        return np.exp(logs), directions

    @property
    def whitening(self) -> Floats:
        """The matrix that maps the ellipsoid, about its centre, to the unit sphere."""
        radii, directions = self.axes()
        return np.ascontiguousarray((directions / radii).T)

    @property
    def by_phase(self) -> Floats:
        return np.array([1 - self.sp_contrast, 1 + self.sp_contrast])

    def time_inside(self, paths: Floats, travel: Floats) -> Floats:
        """The part of each ray's `travel` time that is spent inside. `paths` is (rays, vertices, 3)."""
        return time_inside(paths, travel, self.centre, self.whitening)

    def delays(self, paths: Floats, travel: Floats, phase: Indices) -> Floats:
        """The rays' delays in seconds, for each unit by which the slowness inside falls, as a fraction."""
        return -self.by_phase[phase] * self.time_inside(paths, travel)

    def scaled_distance(self, points: Floats) -> Floats:
        """The points' distance from the centre, on a scale that is one at the surface."""
        return np.linalg.norm((points - self.centre) @ self.whitening.T, axis=-1)

    def no_thinner_than(self, radius: float) -> "Ellipsoid":
        radii, directions = self.axes()
        return Ellipsoid(self.centre, (directions * np.log(np.maximum(radii, radius))) @ directions.T)

    def meets(self, other: "Ellipsoid") -> bool:
        """Whether the spheres with their centres and volumes overlap."""
        return bool(np.linalg.norm(self.centre - other.centre) < self.radius + other.radius)

    def filling(self, lattice: Lattice) -> tuple[Indices, Floats]:
        """The nodes whose cells the ellipsoid reaches, and the share of each cell that it fills."""
        nodes = lattice.near(self.centre, self.axes()[0][-1] + lattice.spacing)
        # Each cell is sampled at 27 points, so that a thin sheet is not missed.
        offsets = lattice.spacing * (np.indices((3, 3, 3)).reshape(3, -1).T - 1) / 3
        shares = np.mean(self.scaled_distance(lattice.positions(nodes)[:, None] + offsets) <= 1, axis=1)
        return nodes[shares > 0], shares[shares > 0]
