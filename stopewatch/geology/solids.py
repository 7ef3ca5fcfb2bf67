"""Stopes, caves and fill: closed surfaces from STL, OBJ or DXF files, and the grid nodes inside them."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from stopewatch.errors import SiteError
from stopewatch.files.columns import read_any_text
from stopewatch.files.dxf import entities, read_drawing
from stopewatch.grid import Array, Grid
from stopewatch.settings.site_file import Box

# Plumb lines are moved by this many cells, so that none meets an edge that was drawn on round numbers.
_ASIDE = np.array([1.1e-7 * np.pi, 0.7e-7 * np.e, 1e-7])
_AT_ONCE = 500_000  # pairs of a triangle and a plumb line
_MOST_PAIRS = 50_000_000


def read_solid(path: Path, layer: str | None = None) -> Array:
    """(triangles, 3 corners, 3) in the file's coordinates. `layer` picks one layer of a DXF file."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("stl", "obj", "dxf"):
        raise SiteError(f"{path}: a solid must be an .stl, .obj or .dxf file")
    if layer is not None and kind != "dxf":
        raise SiteError(f"{path}: only a DXF file has layers")
    if not path.is_file():
        raise SiteError(f"there is no file {path}")
    try:
        triangles = _read_dxf(path, layer) if kind == "dxf" else _read_mesh(path, kind)
    except SiteError:
        raise
    except Exception as error:  # the parsers raise many kinds
        raise SiteError(f"cannot read {path} as {kind.upper()}: {error}") from None
    if not len(triangles) or not np.isfinite(triangles).all():
        raise SiteError(f"{path} holds no whole {kind.upper()} surface")
    return triangles


def _read_mesh(path: Path, kind: str) -> Array:
    import trimesh

    data = read_any_text(path).encode() if kind == "obj" else path.read_bytes()
    if kind == "stl" and data.lstrip().startswith(b"solid") and b"endsolid" in data[-1000:]:
        data = data.decode("ascii", errors="ignore").encode()
    return np.array(trimesh.load_mesh(io.BytesIO(data), kind, process=False, skip_materials=True).triangles)


def _read_dxf(path: Path, layer: str | None) -> Array:
    from ezdxf.render import MeshBuilder

    drawn, triangles, kinds = list(entities(read_drawing(path, repair=True).modelspace())), [], set()
    chosen = [entity for entity, layers in drawn if layer is None or layer.lower() in layers]
    if layer is not None and not chosen:
        names = ", ".join(sorted({name for _, layers in drawn for name in layers}))
        raise SiteError(f"{path} has nothing on the layer {layer!r}; its layers are {names}")
    for entity in chosen:
        kinds.add(kind := entity.dxftype())
        faces: Any = []
        if kind == "3DFACE":
            faces = [entity.wcs_vertices()]
        elif kind == "MESH":
            faces = MeshBuilder.from_mesh(entity).faces_as_vertices()
        elif kind == "POLYLINE" and (entity.is_poly_face_mesh or entity.is_polygon_mesh):
            faces = MeshBuilder.from_polyface(entity).faces_as_vertices()
        for face in faces:
            triangles += [[face[0].xyz, face[n].xyz, face[n + 1].xyz] for n in range(1, len(face) - 1)]
    if not triangles or "3DSOLID" in kinds:
        raise SiteError(
            f"{path} holds {', '.join(sorted(kinds)) or 'nothing'}, and a solid must be a surface of 3DFACE, "
            "MESH or polyface entities; export it as a triangulated wireframe"
        )
    return np.array(triangles)


def box_triangles(box: Box) -> Array:
    corners = np.where(np.arange(8)[:, None] >> np.arange(3) & 1, box.max, box.min)
    sides = np.array([[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]])
    return corners[np.vstack([sides[:, :3], sides[:, [0, 2, 3]]])]


def nodes_inside(triangles: Array, grid: Grid) -> Array:
    """Flat indices, in local order, of the nodes inside a closed surface. Raises ValueError with the cause.

    A node is inside if the plumb line below it crosses a shell an odd number of times, so the winding of the
    faces does not matter. Separate shells are united. A node on a face belongs to the side above, east or
    north of it, so that solids which touch share none and a box keeps its volume.
    """
    shells, cells = _shells(triangles), grid.to_local(triangles) / grid.spacing - _ASIDE
    owner, column, height = _crossings(cells, grid.shape)
    order = np.lexsort((height, column, shells[owner]))
    line, height = (shells[owner] * grid.size + column)[order], height[order]
    if len(line) % 2 or np.any(line[::2] != line[1::2]):
        raise ValueError("its surface is not closed; close the wireframe, and export it again")
    levels = np.clip(np.ceil(height), 0, grid.shape[2]).astype(int)
    steps = np.zeros((grid.shape[0] * grid.shape[1], grid.shape[2] + 1), dtype=np.int32)
    np.add.at(steps, (column[order], levels), np.resize([1, -1], len(levels)))
    nodes = np.flatnonzero(np.cumsum(steps, axis=1, dtype=np.int32)[:, :-1])
    if not len(nodes):
        low, high = (corner.round(1).tolist() for corner in (triangles.min((0, 1)), triangles.max((0, 1))))
        raise ValueError(
            f"it holds no node of the grid: it spans {low} to {high}, and the grid {list(grid.origin)} to "
            f"{(grid.origin + grid.extent).tolist()} with nodes {grid.spacing:g} m apart"
        )
    return nodes


def _shells(triangles: Array) -> Array:
    """For each triangle, the number of the connected surface that it belongs to."""
    corners = np.unique(triangles.reshape(-1, 3).round(3) + 0.0, axis=0, return_inverse=True)[1].reshape(
        -1, 3
    )
    size = corners.max() + 1
    links = sparse.coo_array(
        (np.ones(corners.size), (corners.ravel(), np.roll(corners, 1, axis=1).ravel())), shape=(size, size)
    )
    return sparse.csgraph.connected_components(links, directed=False)[1][corners[:, 0]].astype(np.int64)


def _crossings(cells: Array, shape: tuple[int, int, int]) -> tuple[Array, Array, Array]:
    """The triangle, the plumb line and the height of every crossing, in units of cells."""
    low = np.clip(np.ceil(cells[:, :, :2].min(axis=1)), 0, shape[:2]).astype(int)
    sides = np.clip(np.ceil(cells[:, :, :2].max(axis=1)), 0, shape[:2]).astype(int) - low
    ends = np.cumsum(counts := sides.prod(axis=1))
    if ends[-1] > _MOST_PAIRS:
        raise ValueError("its faces overlap too much to be a solid's surface")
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
