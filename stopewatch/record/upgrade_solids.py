"""This module reads solids as the releases of formats 1 to 3 did. See `upgrade_reference`.

Repeated or overlapping shells that touch cancel each other, a shell with no floor is passed over, a file that
is cut short gives its whole solids, and an OBJ file's negative indices count from the end of the file.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stopewatch.arrays import Floats, Indices
from stopewatch.files.columns import read_any_text
from stopewatch.files.dxf import entities, read_drawing
from stopewatch.grid import Grid

# The vertical lines through the nodes were offset by this many cells.
_ASIDE = np.array([1.1e-7 * np.pi, 0.7e-7 * np.e, 1e-7])
_AT_ONCE = 500_000  # This many pairs of a triangle and a vertical line are held in memory.


def read_solid(path: Path, layer: str | None) -> Floats:
    """Return the corners of the triangles, as (triangles, 3, 3) in the file's coordinates."""
    import trimesh

    if (kind := path.suffix.lower().lstrip(".")) == "dxf":
        return _read_dxf(path, layer)
    data = read_any_text(path).encode() if kind == "obj" else path.read_bytes()
    if kind == "stl" and data.lstrip().startswith(b"solid") and b"endsolid" in data[-1000:]:
        data = data.decode("ascii", errors="ignore").encode()
    return np.array(trimesh.load_mesh(io.BytesIO(data), kind, process=False, skip_materials=True).triangles)


def _read_dxf(path: Path, layer: str | None) -> Floats:
    from ezdxf.render import MeshBuilder

    triangles = []
    for entity, layers in entities(read_drawing(path, repair=True).modelspace()):
        if layer is not None and layer.lower() not in layers:
            continue
        kind = entity.dxftype()
        faces: Any = []
        if kind == "3DFACE":
            faces = [entity.wcs_vertices()]
        elif kind == "MESH":
            faces = MeshBuilder.from_mesh(entity).faces_as_vertices()
        elif kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh):
            faces = MeshBuilder.from_polyface(entity).faces_as_vertices()
        for face in faces:
            triangles += [[face[0].xyz, face[n].xyz, face[n + 1].xyz] for n in range(1, len(face) - 1)]
    return np.array(triangles)


def nodes_inside(triangles: Floats, grid: Grid) -> Indices:
    """Return the flat indices of the nodes whose vertical ray crosses a shell an odd number of times."""
    shells, cells = _shells(triangles), grid.to_local(triangles) / grid.spacing - _ASIDE
    owner, column, height = _crossings(cells, grid.shape)
    order = np.lexsort((height, column, shells[owner]))
    levels = np.clip(np.ceil(height[order]), 0, grid.shape[2]).astype(int)
    steps = np.zeros((grid.shape[0] * grid.shape[1], grid.shape[2] + 1), dtype=np.int32)
    np.add.at(steps, (column[order], levels), np.resize([1, -1], len(levels)))
    return np.flatnonzero(np.cumsum(steps, axis=1, dtype=np.int32)[:, :-1])


def _shells(triangles: Floats) -> Indices:
    """Return, for each triangle, the number of the connected surface that it belongs to."""
    points = triangles.reshape(-1, 3).round(3) + 0.0
    corners = np.unique(points, axis=0, return_inverse=True)[1].reshape(-1, 3)
    size = corners.max() + 1
    links = sparse.coo_array(
        (np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())), shape=(size, size)
    )
    return sparse.csgraph.connected_components(links, directed=False)[1][corners[:, 0]].astype(np.int64)


def _crossings(cells: Floats, shape: tuple[int, int, int]) -> tuple[Indices, Indices, Floats]:
    """Return the triangle, the vertical line and the height of every crossing, in units of cells."""
    low = np.clip(np.ceil(cells[:, :, :2].min(axis=1)), 0, shape[:2]).astype(int)
    sides = np.clip(np.ceil(cells[:, :, :2].max(axis=1)), 0, shape[:2]).astype(int) - low
    ends = np.cumsum(counts := sides.prod(axis=1))
    found = []
    for start in range(0, max(ends[-1], 1), _AT_ONCE):
        pair = np.arange(start, min(start + _AT_ONCE, ends[-1]))
        owner = np.searchsorted(ends, pair, "right")
        line = low[owner] + np.column_stack(np.divmod(pair - (ends - counts)[owner], sides[owner, 1]))
        x, y = np.moveaxis(cells[owner, :, :2] - line[:, None], -1, 0)
        areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(y, -1, 1) * np.roll(x, -2, 1)
        hit = np.all(areas > 0, axis=1) | np.all(areas < 0, axis=1)
        height = np.sum(areas[hit] * cells[owner[hit], :, 2], axis=1) / areas[hit].sum(axis=1)
        found.append((owner[hit], line[hit] @ [shape[1], 1], height))
    owner, column, height = map(np.concatenate, zip(*found, strict=True))
    return owner, column, height
