"""Travel-time tables: by reciprocity, one solve for each sensor and phase serves every event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numba.typed import List

from stopewatch.grid import Array
from stopewatch.mine.site import Layout
from stopewatch.traveltime import eikonal

_SEARCH_NODES = 3000


def solve_table(velocity: Array, spacing: float, point: Array) -> Array:
    """Mean slowness (s/m) from a point to every node. Times the distance, it is the travel time."""
    x, y, z = np.asarray(point, dtype=float) / spacing
    return eikonal.solve(np.ascontiguousarray(1 / velocity, dtype=np.float32), x, y, z)


def read_table(table: Array, spacing: float, point: Array, places: Array) -> Array:
    """Travel times from a table's own point to other places."""
    means = [eikonal.interpolate(table, *place) for place in places / spacing]
    return np.array(means)[:, 0] * np.linalg.norm(places - point, axis=1)


@dataclass(frozen=True)
class Tables:
    """One generation of tables. Table 2 * sensor + phase belongs to that sensor, with P as 0 and S as 1."""

    layout: Layout
    slowness: List  # of (nx, ny, nz) arrays, which may be mapped files
    logs: Array  # (2, lattice nodes): log of the tables' Vp and Vs over the reference model's
    search_points: Array  # (points, 3): a coarse grid for the global search
    search_times: Array  # (tables, points)
    search_step: float

    @classmethod
    def of(cls, layout: Layout, tables: Sequence[Array], logs: Array) -> "Tables":
        # A worker's layout is mapped and so read-only, for which numba would compile everything again.
        grid, layout = layout.grid, replace(layout, sensors=layout.sensors.copy())
        stride = max(1, round((grid.size / _SEARCH_NODES) ** (1 / 3)))
        window = tuple(slice(min(stride // 2, side - 1), None, stride) for side in grid.shape)
        points = grid.positions(np.arange(grid.size).reshape(grid.shape)[window].ravel())
        views, times = List(), []
        for number, table in enumerate(tables):
            view = table.view()
            view.flags.writeable = False  # one array type for numba, whether mapped or not
            views.append(view)
            times.append(table[window].ravel() * np.linalg.norm(points - layout.sensors[number // 2], axis=1))
        return cls(layout, views, logs, points, np.array(times, dtype=np.float32), stride * grid.spacing)

    @classmethod
    def build(cls, layout: Layout, reference: Array, logs: Array | None = None) -> "Tables":
        if logs is None:
            logs = np.zeros((2, layout.lattice.size), dtype=np.float32)
        velocity = [perturbed(field, log, layout) for field, log in zip(reference, logs, strict=True)]
        tables = [solve_table(field, layout.grid.spacing, at) for at in layout.sensors for field in velocity]
        return cls.of(layout, tables, logs)


def perturbed(reference: Array, log: Array, layout: Layout) -> Array:
    """A velocity on the grid: the reference times the exponential of a field on the lattice."""
    return reference * np.exp(layout.lattice.resample(log, layout.grid))
