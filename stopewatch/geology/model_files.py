"""Velocity models from other programs, sampled at the nodes of the site's grid.

Every reader gives arrays in the mine's order, named vp, vs and domain, as far as the file has them. A node
that the file does not cover is NaN, or has the empty name for its domain.
"""

import zipfile
from itertools import product
from pathlib import Path

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.files.axes import axis_of
from stopewatch.files.columns import has_places, read_any_text, read_table
from stopewatch.files.headings import SPEEDS, heading_of
from stopewatch.files.text import FileError, of_site
from stopewatch.geology.vtk_files import read_vtk
from stopewatch.grid import Array, Grid, along_axes
from stopewatch.settings.files import Spelling

_NAMES = {
    "vp": ("vp", "velp", "pvel", "velocity"),
    "vs": ("vs", "vels", "svel"),
    "domain": ("domain", "rock", "rocktype", "lithology", "lith"),
}
_SIZES = {a: (f"d{a}", f"{a}inc", f"dim{a}", f"size{a}", f"{a}size", f"{a}length") for a in "xyz"}
_TOUCH = 1e-3  # metres by which a node may miss a model's edge


def read_model(
    path: Path, grid: Grid, offset: tuple[float, float, float], spelling: Spelling | None = None
) -> dict[str, Array]:
    """`offset` is added to the file's coordinates to give the mine's."""
    nodes = [
        start - shift + axis for start, shift, axis in zip(grid.origin, offset, grid.axes(), strict=True)
    ]
    kind = path.suffix.lower()
    if kind in (".hdr", ".buf"):
        return {"vp": _read_nonlinloc(path, nodes, grid.z)}
    if kind in (".vti", ".vtr", ".vtk"):
        with of_site(path):
            return _read_vtk(path, nodes)
    if kind in (".csv", ".txt", ".dat", ".gslib", ".xlsx"):
        with of_site(path):
            return _read_blocks(path, nodes, grid.z, spelling)
    if kind != ".npz":
        raise SiteError(
            f"{path}: a model must be .npz, .csv, .txt, .dat, .gslib, .xlsx, .vti, .vtr, .vtk or .hdr"
        )
    if any(offset):
        raise SiteError(f"{path}: an npz file is on the site's grid, so velocity.offset does not apply")
    return _read_npz(path, grid)


def _read_npz(path: Path, grid: Grid) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            fields = {name: archive[name].astype(np.float32) for name in ("vp", "vs") if name in archive}
            fields |= {"domain": archive["domain"]} if "domain" in archive else {}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise SiteError(f"cannot read the arrays vp and vs from the npz file {path}: {error}") from None
    for name, field in fields.items():
        if field.shape != grid.shape:
            raise SiteError(f"{path}: {name} has the shape {field.shape}, and the grid {grid.shape}")
        if name != "domain" and np.isnan(field).any():
            node = tuple(np.argwhere(np.isnan(field))[0].tolist())
            raise SiteError(f"{path}: {name} is nan at node {node}; it must be 50 to 15,000 m/s")
    return fields


def _read_vtk(path: Path, nodes: list[Array]) -> dict[str, Array]:
    try:
        axes, arrays = read_vtk(path)
        if len(axes) != 3 or any(len(axis) < 2 or np.any(np.diff(axis) <= 0) for axis in axes):
            raise ValueError("it must have two or more points, in rising order, along each of three axes")
    except Exception as error:  # a damaged file can fail in many ways
        raise SiteError(f"cannot read {path} as VTK: {error}") from None
    fields = {}
    for (heading, values), (name, spellings) in product(arrays.items(), _NAMES.items()):
        if heading_of(heading).name not in spellings:
            continue
        if name != "domain":
            values = values * (heading_of(heading).scale(SPEEDS) or 1)
        if values.shape[0] < len(axes[0]):
            fields[name] = _from_cells(values, axes, nodes)
        elif name == "domain":
            edges = [np.concatenate([axis[:1], (axis[1:] + axis[:-1]) / 2, axis[-1:]]) for axis in axes]
            fields[name] = _from_cells(values, edges, nodes)
        else:
            fields[name] = _from_points(values, axes, nodes)
    if not fields:
        raise SiteError(f"{path} has no array named vp, vs or domain; it has {', '.join(arrays) or 'none'}")
    return fields


def _covered(axes: list[Array], nodes: list[Array]) -> Array:
    x, y, z = (
        (at >= axis[0] - _TOUCH) & (at <= axis[-1] + _TOUCH) for axis, at in zip(axes, nodes, strict=True)
    )
    return x[:, None, None] & y[:, None] & z


def _from_cells(values: Array, edges: list[Array], nodes: list[Array]) -> Array:
    cells = [
        np.clip(np.searchsorted(edge, at + _TOUCH) - 1, 0, len(edge) - 2)
        for edge, at in zip(edges, nodes, strict=True)
    ]
    return np.where(_covered(edges, nodes), values[np.ix_(*cells)], np.nan)


def _from_points(values: Array, axes: list[Array], nodes: list[Array]) -> Array:
    weights = [
        np.column_stack([np.interp(at, axis, unit) for unit in np.eye(len(axis))])
        for axis, at in zip(axes, nodes, strict=True)
    ]
    known = values > 0  # the others are nulls, which must not be averaged in
    whole = _covered(axes, nodes) & (along_axes(known.astype(float), weights) > 1 - 1e-6)
    return np.where(whole, along_axes(np.where(known, values, 0.0), weights), np.nan)


def _read_nonlinloc(path: Path, nodes: list[Array], z: str) -> Array:
    """Kilometres, z down. A value holds for the cell that starts at its node."""
    header, buffer = path.with_suffix(".hdr"), path.with_suffix(".buf")
    words = read_any_text(header).split("\n")[0].split()
    try:
        shape, origin, step = (
            np.array(words[:3], int),
            np.array(words[3:6], float),
            np.array(words[6:9], float),
        )
        kind, width = words[9], "f8" if words[10:11] == ["DOUBLE"] else "f4"
        data = buffer.read_bytes()
        values = np.frombuffer(data, f"<{width}").reshape(shape)
    except (OSError, ValueError, IndexError) as error:
        raise SiteError(f"{header} and {buffer.name} are not a whole NonLinLoc grid: {error}") from None
    if not np.all((np.abs(values) < 1e9) & ((values == 0) | (np.abs(values) > 1e-12))):
        values = np.frombuffer(data, f">{width}").reshape(shape)
    values = np.where(values > 0, values, np.nan).astype(float)
    speeds = {
        "VELOCITY": lambda: 1000 * values,
        "VELOCITY_METERS": lambda: values,
        "SLOWNESS": lambda: 1000 / values,
        "SLOW_LEN": lambda: 1000 * step[0] / values,
        "VEL2": lambda: 1000 * np.sqrt(values),
        "SLOW2": lambda: 1000 / np.sqrt(values),
        "SLOW2_METERS": lambda: 1 / np.sqrt(values),
    }
    if kind not in speeds:
        raise SiteError(f"{header} is a {kind} grid, not a velocity model ({', '.join(speeds)})")
    velocity = speeds[kind]()
    edges = [
        1000 * (start + size * np.arange(n + 1)) for start, size, n in zip(origin, step, shape, strict=True)
    ]
    if shape[0] <= 2:  # NonLinLoc's form for a layered model, in which y is the distance from a station
        if not np.allclose(velocity, velocity[:1, :1], equal_nan=True):
            raise SiteError(f"{header} is a 2-D section that varies sideways, which has no one place in 3-D")
        velocity, edges[:2] = velocity[:1, :1], [np.array([-np.inf, np.inf])] * 2
    return _from_cells(velocity, edges, [*nodes[:2], nodes[2] if z == "down" else -nodes[2]])


def _read_blocks(path: Path, nodes: list[Array], z: str, spelling: Spelling | None) -> dict[str, Array]:
    """A row for each block: its centre, and its size if the blocks differ."""
    table = read_table(path, has_places, "x, y and z", spelling)
    centres, sizes = table.places(z), []
    for axis, centre in zip("xyz", centres.T, strict=True):
        # Where the file's x is a northing, its dx is a size along the mine's y.
        own = axis_of(table.headings[table.axis(axis) or 0])
        if (column := table.find(_SIZES[(own and own.written) or axis])) is not None:
            sizes.append(table.metres(column))
            continue
        gaps = np.diff(np.unique(centre.round(3)))
        if not len(gaps) or np.abs(gaps / gaps.min() - np.rint(gaps / gaps.min())).max() > 0.02:
            raise FileError(
                f"the blocks are not evenly spaced along {axis}. Give sub-blocks their sizes in the "
                "columns dx, dy and dz; reblock a rotated model along the mine's axes"
            )
        sizes.append(np.full(len(centre), gaps[gaps < 1.5 * gaps.min()].max()))
    block = _block_at(centres, np.column_stack(sizes), nodes)
    fields = {}
    for name, spellings in _NAMES.items():
        if (column := table.find(spellings)) is None:
            continue
        if name == "domain":
            fields[name] = np.array([*table.texts(column), ""])[block]
            continue
        values = np.append(table.numbers(column), np.nan) * (table.headings[column].scale(SPEEDS) or 1)
        fields[name] = np.where(values > 0, values, np.nan)[block]
    if not fields:
        raise FileError(f"it has no column vp, vs or domain; it has {', '.join(table.sheet.header)}")
    return fields


def _block_at(centres: Array, sizes: Array, nodes: list[Array]) -> Array:
    """The row of the block that holds each node, or -1. On a shared face, the block beyond it wins."""
    block = np.full([len(axis) for axis in nodes], -1)

    def first_from(places: Array) -> Array:
        return np.column_stack([np.searchsorted(axis, at) for axis, at in zip(nodes, places.T, strict=True)])

    low = first_from(centres - sizes / 2 - _TOUCH)
    high = centres + sizes / 2
    for reach in (_TOUCH, np.where(high > high.max(axis=0) - _TOUCH, _TOUCH, -_TOUCH)):
        counts = np.maximum(first_from(high + reach) - low, 0)
        kinds = np.ravel_multi_index(tuple(counts.T), np.add(block.shape, 1))
        for kind in np.unique(kinds[counts.all(axis=1)]):
            rows = np.flatnonzero(kinds == kind)
            inside = low[rows, :, None] + np.indices(counts[rows[0]]).reshape(3, -1)
            block[inside[:, 0], inside[:, 1], inside[:, 2]] = rows[:, None]
    return block
