"""A cave as a boundary, since first arrivals go round it and say nothing of its inside.

The boundary is an ellipsoid whose radius in each direction u is multiplied by exp(f(u)). f is a Gaussian
process on the sphere, kept as its leading modes, so the coefficients have a standard normal prior. A cave may
thus have any shape that can be seen whole from its middle.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage, special

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.grid import Lattice

MODES = 49
DEPTH = np.log(0.35)  # of its velocity over the rock's: any that is low enough to turn the rays will do
SHARP = 0.3  # cells: the narrowest edge that travel times on a grid still follow smoothly
_SCALES = ((1.2, 0.25), (0.5, 0.12))  # of f: the angle over which it varies, in radians, and by how much
_INSET = 2.5  # edge widths from the boundary to the middle of the edge; rays skirt the edge's outer foot
_SUSPECT = np.log(0.8)  # a smooth tomogram must fall this far below its surroundings to suggest a cave
_FEWEST_NODES = 20  # of the grid, in a body whose shape can be told
_MOST_CAVES = 4
_LONGEST_STEP = 0.25  # of f, in one iteration
_CONSTRAINED = 0.25  # of the prior's doubt about the boundary, below which rays are what holds it


@cache
def _sphere(subdivisions: int) -> tuple[Floats, Indices]:
    from trimesh.creation import icosphere

    mesh = icosphere(subdivisions)
    return np.array(mesh.vertices), np.array(mesh.faces)


def _kernel(directions: Floats) -> Floats:
    cosines = directions @ _sphere(2)[0].T
    return np.sum([size**2 * np.exp((cosines - 1) / angle**2) for angle, size in _SCALES], axis=0)


@cache
def _projection() -> Floats:
    """From the kernel at a direction to the values of the leading modes there."""
    values, vectors = np.linalg.eigh(_kernel(_sphere(2)[0]))
    return vectors[:, -MODES:] / np.sqrt(values[-MODES:])


def _modes(directions: Floats) -> Floats:
    return _kernel(directions) @ _projection()


@dataclass(frozen=True)
class Surface:
    """A closed mesh in local metres, with its faces wound outward."""

    vertices: Floats  # (vertices, 3)
    faces: Indices  # (faces, 3)
    errors: Floats  # of each vertex, metres, along the line from the cave's middle
    constrained: Mask  # for each vertex, whether rays hold it; elsewhere it only continues the rest
    volume: float
    volume_error: float

    @property
    def top(self) -> int:
        """The highest vertex, which is the cave back."""
        return int(self.vertices[:, 2].argmax())


@dataclass(frozen=True)
class Cave:
    centre: Floats  # local metres
    axes: Floats  # (3, 3): the symmetric matrix that takes the unit sphere to the ellipsoid
    coefficients: Floats  # (MODES,)
    covariance: Floats  # (MODES, MODES)

    @classmethod
    def ellipsoid(cls, centre: Floats, moments: Floats) -> "Cave":
        """The one that has these second moments."""
        values, vectors = np.linalg.eigh(moments)
        axes = vectors * np.sqrt(5 * values) @ vectors.T
        return cls(centre=centre, axes=axes, coefficients=np.zeros(MODES), covariance=np.eye(MODES))

    def outside(self, points: Floats) -> tuple[Floats, Floats]:
        """Metres from the boundary, negative within; and their derivatives by the coefficients."""
        inverse = np.linalg.inv(self.axes)
        scaled = (points - self.centre) @ inverse + 1e-9
        radii = np.linalg.norm(scaled, axis=1)
        modes = _modes(directions := scaled / radii[:, None])
        reach, metres = np.exp(modes @ self.coefficients), 1 / np.linalg.norm(directions @ inverse, axis=1)
        return (radii - reach) * metres, -(reach * metres)[:, None] * modes

    def nodes_near(self, grid: Lattice, margin: float) -> Indices:
        vertices = self._vertices(2)
        low, high = grid.nearest(vertices.min(axis=0) - margin), grid.nearest(vertices.max(axis=0) + margin)
        return np.arange(grid.size).reshape(grid.shape)[tuple(map(slice, low, high + 1))].ravel()

    def slowing(self, grid: Lattice, edge: float) -> tuple[Indices, Floats, Floats]:
        """Nodes, the logarithm of their velocity over the rock's, and its derivatives by the coefficients."""
        nodes = self.nodes_near(grid, 6 * edge)
        distances, slopes = self.outside(grid.positions(nodes))
        share = hollowness(distances, edge)
        return nodes, DEPTH * share, (-DEPTH * share * (1 - share) / edge)[:, None] * slopes

    def toward(self, coefficients: Floats, share: float) -> "Cave":
        step = share * (coefficients - self.coefficients)
        longest = np.abs(_modes(_sphere(2)[0]) @ step).max()
        return replace(
            self, coefficients=self.coefficients + step * min(1, _LONGEST_STEP / (longest + 1e-12))
        )

    def recentred(self) -> "Cave":
        """The same boundary about its own best ellipsoid, so that the prior forgets the first guess."""
        vertices = self._vertices(3)
        corners = (vertices - self.centre)[_sphere(3)[1]]
        volumes, sums = np.linalg.det(corners), corners.sum(axis=1)
        middle = np.average(sums / 4, axis=0, weights=volumes)
        squares = (np.einsum("fca,fcb->fab", corners, corners) + sums[:, :, None] * sums[:, None]) / 20
        moments = np.average(squares, axis=0, weights=volumes) - np.outer(middle, middle)
        cave = self.ellipsoid(self.centre + middle, moments)
        scaled = (vertices - cave.centre) @ np.linalg.inv(cave.axes)
        radii = np.linalg.norm(scaled, axis=1)
        modes = _modes(scaled / radii[:, None])
        normal = modes.T @ modes + 1e-3 * np.eye(MODES)
        return replace(cave, coefficients=np.linalg.solve(normal, modes.T @ np.log(radii)))

    def _vertices(self, subdivisions: int) -> Floats:
        directions = _sphere(subdivisions)[0]
        return self.centre + np.exp(_modes(directions) @ self.coefficients)[:, None] * directions @ self.axes

    def surface(self, spacing: float) -> Surface:
        """Errors include half a cell, within which travel times on a grid cannot place an edge."""
        (directions, faces), vertices = _sphere(3), self._vertices(3)
        modes, spokes = _modes(directions), vertices - self.centre
        spreads = np.sqrt(np.sum(modes @ self.covariance * modes, axis=1))
        volumes = np.linalg.det(spokes[faces]) / 6
        slopes = volumes @ modes[faces].sum(axis=1)
        sides = vertices[faces[:, 1:]] - vertices[faces[:, :1]]
        area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1).sum() / 2
        return Surface(
            vertices=vertices,
            faces=faces,
            errors=np.hypot(spreads * np.linalg.norm(spokes, axis=1), spacing / 2),
            constrained=spreads < _CONSTRAINED * np.linalg.norm(modes, axis=1),
            volume=float(volumes.sum()),
            volume_error=float(np.hypot(np.sqrt(slopes @ self.covariance @ slopes), area * spacing / 4)),
        )


def hollowness(distances: Floats, edge: float) -> Floats:
    """From none to one: the share of a cave's slowing at these distances outside its boundary."""
    return special.expit(-distances / edge - _INSET)


def suggested(logs: Floats, grid: Lattice) -> list[Cave]:
    """An ellipsoid for each deep low of a smooth tomogram: its logarithm over the reference, on the grid."""
    low = ndimage.gaussian_filter(logs - np.median(logs), 1.0)
    caves, taken = list[Cave](), np.zeros(grid.shape, dtype=bool)
    deep, count = ndimage.label(low < _SUSPECT)
    for node in sorted(ndimage.minimum_position(low, deep, range(1, count + 1)), key=lambda node: low[node]):
        parts = ndimage.label(low < low[node] / 2)[0]
        body = parts == parts[node]
        if body.sum() >= _FEWEST_NODES and not taken[body].any() and len(caves) < _MOST_CAVES:
            points = grid.positions(np.flatnonzero(body))
            caves.append(
                Cave.ellipsoid(points.mean(axis=0), np.cov(points.T) + np.eye(3) * grid.spacing**2 / 12)
            )
            taken |= body
    return caves


def is_resolved(cave: Cave, grid: Lattice) -> bool:
    """A cave that the picks do not want shrinks away."""
    return len(nodes_within([cave], grid)) >= _FEWEST_NODES


def nodes_within(caves: list[Cave], grid: Lattice) -> Indices:
    inside = np.zeros(grid.size, dtype=bool)
    for cave in caves:
        nodes = cave.nodes_near(grid, 2 * grid.spacing)
        inside[nodes] |= cave.outside(grid.positions(nodes))[0] < 0
    return np.flatnonzero(inside)
