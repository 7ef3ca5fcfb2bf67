"""This module reads block models and VTK grids as formats 1 to 3 did. See `upgrade_reference`.

A table's rotation is ignored, its sizes are in metres unless their own headings say otherwise, and where
blocks overlap one of them wins. A VTK file's arrays of text are passed over.
"""

from itertools import product
from pathlib import Path

import numpy as np

from stopewatch.arrays import Array, Floats, Indices, Mask
from stopewatch.files.axes import axis_of
from stopewatch.files.columns import has_places, read_table
from stopewatch.files.headings import SPEEDS, heading_of
from stopewatch.geology import model_files
from stopewatch.geology.vtk_files import read_vtk
from stopewatch.grid import Grid, along_axes
from stopewatch.settings.site_file import Settings

_NAMES = {
    "vp": ("vp", "velp", "pvel", "velocity"),
    "vs": ("vs", "vels", "svel"),
    "domain": ("domain", "rock", "rocktype", "lithology", "lith"),
}
_SIZES = {a: (f"d{a}", f"{a}inc", f"dim{a}", f"size{a}", f"{a}size", f"{a}length") for a in "xyz"}
_TOUCH = 1e-3  # A node could miss a model's edge by this many metres.


def read_model(path: Path, grid: Grid, settings: Settings) -> dict[str, Array]:
    """Return the arrays vp, vs and domain in the mine's order, as far as the file has them."""
    stated, kind = settings.velocity, path.suffix.lower()
    nodes: list[Floats] = [
        a - shift + axis for a, shift, axis in zip(grid.origin, stated.offset, grid.axes(), strict=True)
    ]
    if kind in (".vti", ".vtr", ".vtk"):
        return _read_vtk(path, nodes)
    if kind in (".csv", ".txt", ".dat", ".gslib", ".xlsx"):
        return _read_blocks(path, nodes, grid.z, settings)
    return model_files.read_model(path, grid, stated, settings.files, [])  # The others are read as before.


def _read_vtk(path: Path, nodes: list[Floats]) -> dict[str, Array]:
    source, arrays = read_vtk(path)
    axes = [start + axis for start, axis in zip(source.origin, source.axes, strict=True)]
    points, fields = np.array([len(axis) for axis in axes]), {}
    for (heading, values), (name, spellings) in product(arrays.items(), _NAMES.items()):
        if heading_of(heading).name not in spellings or values.dtype.kind == "U":
            continue
        if name != "domain":
            values = values * (heading_of(heading).scale(SPEEDS) or 1)
        if values.size == (points - 1).prod():
            fields[name] = _from_cells(values.reshape(points - 1, order="F"), axes, nodes)
        elif values.size == points.prod() and name == "domain":
            edges = [np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]]) for axis in axes]
            fields[name] = _from_cells(values.reshape(points, order="F"), edges, nodes)
        elif values.size == points.prod():
            fields[name] = _from_points(values.reshape(points, order="F"), axes, nodes)
    return fields


def _covered(axes: list[Floats], nodes: list[Floats]) -> Mask:
    x, y, z = (
        (at >= axis[0] - _TOUCH) & (at <= axis[-1] + _TOUCH) for axis, at in zip(axes, nodes, strict=True)
    )
    return x[:, None, None] & y[:, None] & z


def _from_cells(values: Array, edges: list[Floats], nodes: list[Floats]) -> Floats:
    cells = [
        np.clip(np.searchsorted(edge, at + _TOUCH) - 1, 0, len(edge) - 2)
        for edge, at in zip(edges, nodes, strict=True)
    ]
    return np.where(_covered(edges, nodes), values[np.ix_(*cells)], np.nan)


def _from_points(values: Floats, axes: list[Floats], nodes: list[Floats]) -> Floats:
    weights = [
        np.column_stack([np.interp(at, axis, unit) for unit in np.eye(len(axis))])
        for axis, at in zip(axes, nodes, strict=True)
    ]
    known = values > 0
    whole = _covered(axes, nodes) & (along_axes(known.astype(float), weights) > 1 - 1e-6)
    return np.where(whole, along_axes(np.where(known, values, 0.0), weights), np.nan)


def _read_blocks(path: Path, nodes: list[Floats], z: str, settings: Settings) -> dict[str, Array]:
    table = read_table(path, has_places, "x, y and z", settings.files)
    centres, sizes = table.places(z), []
    for axis, centre in zip("xyz", centres.T, strict=True):
        own = axis_of(table.headings[table.axis(axis) or 0])
        if (column := table.find(_SIZES[(own and own.written) or axis])) is not None:
            sizes.append(table.metres(column))
        else:
            gaps = np.diff(np.unique(centre.round(3)))
            sizes.append(np.full(len(centre), gaps[gaps < 1.5 * gaps.min()].max()))
    block, fields = _block_at(centres, np.column_stack(sizes), nodes), {}
    for name, spellings in _NAMES.items():
        if (column := table.find(spellings)) is None:
            continue
        if name == "domain":
            fields[name] = np.array([*table.texts(column), ""])[block]
        else:
            values = np.append(table.numbers(column), np.nan) * (table.headings[column].scale(SPEEDS) or 1)
            fields[name] = np.where(values > 0, values, np.nan)[block]
    return fields


def _block_at(centres: Floats, sizes: Floats, nodes: list[Floats]) -> Indices:
    """Return the row of the block that holds each node, or -1."""
    block = np.full([len(axis) for axis in nodes], -1)

    def first_from(places: Floats) -> Indices:
        return np.column_stack([np.searchsorted(axis, at) for axis, at in zip(nodes, places.T, strict=True)])

    low, high = first_from(centres - sizes / 2 - _TOUCH), centres + sizes / 2
    for reach in (_TOUCH, np.where(high > high.max(axis=0) - _TOUCH, _TOUCH, -_TOUCH)):
        counts = np.maximum(first_from(high + reach) - low, 0)
        kinds = np.ravel_multi_index(tuple(counts.T), np.add(block.shape, 1))
        for kind in np.unique(kinds[counts.all(axis=1)]):
            rows = np.flatnonzero(kinds == kind)
            inside = low[rows, :, None] + np.indices(counts[rows[0]]).reshape(3, -1)
            block[inside[:, 0], inside[:, 1], inside[:, 2]] = rows[:, None]
    return block
