"""Compiled products with the localised covariance C = rho * (X X^T), which is never formed whole.

X holds the members' deviations, with a row for each node, and rho is the localisation function. A node is
"crossed" if a ray of the batch has a sensitivity there. The lattice is cut into tiles of TILE^3 nodes, and a
tile is correlated only with the crossed nodes within the support of rho. So each tile takes one or two small
matrix products, and the cost follows the rays and not the size of the lattice.

The kernels share these arguments:

    crossed   (crossed nodes, members)   X at the crossed nodes, summed over the fields
    cells     (3, crossed nodes)         their indices along x, y and z, in the order of the lattice
    near      (starts, ranks)            what `neighbours` gives
    shape                                the lattice's count of nodes along each axis
    taper     (squared cells,)           rho at each squared distance; its last entry is zero
    share     (part, parts)              a kernel does every `parts`-th tile, starting from `part`
"""

import numpy as np
from numba import njit

from stopewatch.arrays import Floats, Indices
from stopewatch.simd import WIDE, load_wide, store

TILE = 3


@njit(cache=True, nogil=True, forceinline=True)
def _gap(cell: int, tile: int, side: int) -> int:
    """The squared distance in cells, along one axis, from a node to the nearest node of a tile."""
    return max(TILE * tile - cell, cell - min(TILE * tile + TILE, side) + 1, 0) ** 2


@njit(cache=True, nogil=True)
def neighbours(cells: Indices, shape: tuple, reach2: int) -> tuple[Indices, Indices]:
    """For each tile, the crossed nodes within a squared distance of `reach2` cells.

    Those of tile t are `ranks[starts[t] : starts[t + 1]]`, in rising order. A rank is a column of `cells`.
    """
    nx, ny, nz = shape
    across, up, reach = -(-ny // TILE), -(-nz // TILE), int(np.sqrt(reach2))
    starts, ranks = np.zeros(-(-nx // TILE) * across * up + 2, dtype=np.int64), np.empty(0, dtype=np.int64)
    for filling in range(2):  # The first pass only counts.
        for rank in range(cells.shape[1]):
            x, y, z = cells[0, rank], cells[1, rank], cells[2, rank]
            for i in range(max(x - reach, 0) // TILE, min(x + reach, nx - 1) // TILE + 1):
                for j in range(max(y - reach, 0) // TILE, min(y + reach, ny - 1) // TILE + 1):
                    left = reach2 - _gap(x, i, nx) - _gap(y, j, ny)
                    if left < 0:
                        continue
                    height, column = int(np.sqrt(left)), (i * across + j) * up
                    for k in range(max(z - height, 0) // TILE, min(z + height, nz - 1) // TILE + 1):
                        if filling:
                            ranks[starts[column + k + 1]] = rank
                        starts[column + k + 2 - filling] += 1
        if not filling:
            for tile in range(1, len(starts)):
                starts[tile] += starts[tile - 1]
            ranks = np.empty(starts[-1], dtype=np.int64)
    return starts[:-1], ranks


@njit(cache=True, nogil=True)
def _corner(tile: int, shape: tuple) -> tuple[int, int, int]:
    """The indices of a tile's first node."""
    across, up = -(-shape[1] // TILE), -(-shape[2] // TILE)
    return tile // (across * up) * TILE, tile // up % across * TILE, tile % up * TILE


@njit(cache=True, nogil=True, fastmath=True)
def _gather(source: Floats, rows: Indices, target: Floats) -> Floats:
    for n in range(len(rows)):
        for first in range(0, source.shape[1], WIDE):
            store(target, n, first, load_wide(source, rows[n], first))
    return target[: len(rows)]


@njit(cache=True, nogil=True, fastmath=True)
def _localise(taper: Floats, at: Indices, cells: Indices, count: int, weights: Floats) -> None:
    """Fill `weights` with rho between the node `at` and the first `count` columns of `cells`."""
    i, j, k, last = at[0], at[1], at[2], np.uint32(len(taper) - 1)
    x, y, z = cells[0], cells[1], cells[2]
    for n in range(count):
        dx, dy, dz = np.int32(x[n] - i), np.int32(y[n] - j), np.int32(z[n] - k)
        weights[n] = taper[min(np.uint32(dx * dx + dy * dy + dz * dz), last)]


@njit(cache=True, nogil=True)
def _gather_cells(cells: Indices, ranks: Indices, target: Indices) -> None:
    for axis in range(3):
        for n in range(len(ranks)):
            target[axis, n] = cells[axis, ranks[n]]


@njit(cache=True, nogil=True, fastmath=True)
def ray_covariance(
    crossed: Floats, cells: Indices, near: tuple, shape: tuple, taper: Floats, csc: tuple, share: tuple
) -> Floats:
    """A (rays, rays) matrix that, added to its transpose, is H C H^T.

    `csc` is H on the crossed nodes, as its column pointers, its rows, its values and its count of rays.
    """
    (pointers, rays, values, size), (starts, all_ranks) = csc, near
    result, row = np.zeros((size, size), dtype=np.float32), np.empty(size, dtype=np.float32)
    own, at = np.empty(TILE**3, dtype=np.int64), np.empty((TILE**3, 3), dtype=np.int32)
    left, right = np.empty((TILE**3, crossed.shape[1]), dtype=np.float32), np.empty_like(crossed)
    places, weights = np.empty_like(cells), np.empty(len(crossed), dtype=np.float32)
    for tile in range(share[0], len(starts) - 1, share[1]):
        ranks, nodes, count = all_ranks[starts[tile] : starts[tile + 1]], 0, 0
        i, j, k = _corner(tile, shape)
        for n, rank in enumerate(ranks):
            x, y, z = cells[0, rank], cells[1, rank], cells[2, rank]
            if i <= x < i + TILE and j <= y < j + TILE and k <= z < k + TILE:
                own[nodes], at[nodes, 0], at[nodes, 1], at[nodes, 2] = rank, x, y, z
                nodes, count = nodes + 1, n + 1  # By symmetry, no later node is needed.
        if nodes == 0:
            continue
        block = np.dot(_gather(crossed, own[:nodes], left), _gather(crossed, ranks[:count], right).T)
        _gather_cells(cells, ranks[:count], places)
        for a in range(nodes):
            _localise(taper, at[a], places, count, weights)
            row[:] = 0
            for b in range(count):
                if weights[b] > 0 and ranks[b] <= own[a]:
                    covariance = block[a, b] * weights[b] * np.float32(0.5 if ranks[b] == own[a] else 1.0)
                    for entry in range(pointers[ranks[b]], pointers[ranks[b] + 1]):
                        row[rays[entry]] += covariance * values[entry]
            for entry in range(pointers[own[a]], pointers[own[a] + 1]):
                target, value = result[rays[entry]], values[entry]
                for ray in range(size):
                    target[ray] += value * row[ray]
    return result


@njit(cache=True, nogil=True, fastmath=True)
def add_increment(
    crossed: Floats,
    cells: Indices,
    near: tuple,
    shape: tuple,
    taper: Floats,
    state: tuple,
    back_projected: Floats,
    share: tuple,
) -> None:
    """Add C `back_projected` to the means and the deviations of `state`, in place.

    `back_projected` is (crossed nodes, members + 1). Its last column goes to the means.
    """
    (means, deviations), (starts, all_ranks) = state, near
    fields, _, members = deviations.shape
    own, at = np.empty(TILE**3, dtype=np.int64), np.empty((TILE**3, 3), dtype=np.int32)
    left, right = np.empty((fields * TILE**3, members), dtype=np.float32), np.empty_like(crossed)
    projected, places = np.empty_like(back_projected), np.empty_like(cells)
    weights = np.empty(len(crossed), dtype=np.float32)
    for tile in range(share[0], len(starts) - 1, share[1]):
        ranks, nodes = all_ranks[starts[tile] : starts[tile + 1]], 0
        count = len(ranks)
        if count == 0:
            continue
        i, j, k = _corner(tile, shape)
        for x in range(i, min(i + TILE, shape[0])):
            for y in range(j, min(j + TILE, shape[1])):
                for z in range(k, min(k + TILE, shape[2])):
                    own[nodes] = (x * shape[1] + y) * shape[2] + z
                    at[nodes, 0], at[nodes, 1], at[nodes, 2] = x, y, z
                    nodes += 1
        for field in range(fields):
            _gather(deviations[field], own[:nodes], left[field * nodes :])
        block = np.dot(left[: fields * nodes], _gather(crossed, ranks, right).T)
        _gather_cells(cells, ranks, places)
        for a in range(nodes):
            _localise(taper, at[a], places, count, weights)
            for field in range(fields):
                row = block[field * nodes + a]
                for b in range(count):
                    row[b] *= weights[b]
        increment = np.dot(block, _gather(back_projected, ranks, projected))
        for field in range(fields):
            for a in range(nodes):
                row, target = increment[field * nodes + a], deviations[field, own[a]]
                means[field, own[a]] += row[members]
                for member in range(members):
                    target[member] += row[member]


@njit(cache=True, nogil=True, fastmath=True)
def variances(deviations: Floats, result: Floats, part: int, parts: int) -> None:
    """Fill one of so many parts of `result`; see `ensemble.variances_of`."""
    _, nodes, members = deviations.shape
    scale = np.float32(1 / (members - 1))
    for node in range(nodes * part // parts, nodes * (part + 1) // parts):
        first, last = deviations[0, node], deviations[-1, node]
        a = b = c = np.float32(0)
        for member in range(members):
            a += first[member] * first[member]
            b += last[member] * last[member]
            c += (first[member] + last[member]) * (first[member] + last[member])
        result[0, node], result[1, node], result[2, node] = scale * a, scale * b, scale * c


@njit(cache=True, nogil=True, fastmath=True)
def fade(statics: Floats, changes: Floats, share: float, noise: Floats, size: float, most: Floats) -> None:
    """Move a `share` of the change's deviations into the static field's, and add `size` times `noise`.

    The static variance may not grow past `most`. An excess decays, since sampling noise would accumulate.
    """
    nodes, members = statics.shape
    for node in range(nodes):
        static, change, fresh = statics[node], changes[node], noise[node]
        was = now = np.float32(0)
        for member in range(members):
            was += static[member] * static[member]
            static[member] += np.float32(share) * change[member]
            change[member] += np.float32(size) * fresh[member] - np.float32(share) * change[member]
            now += static[member] * static[member]
        limit = most[node] * (members - 1)
        limit += max(was - limit, 0) * (1 - share) ** 2
        if now > limit:
            static *= np.float32(np.sqrt(limit / now))


@njit(cache=True, nogil=True, fastmath=True)
def along_rays(pointers: Indices, nodes: Indices, seconds: Floats, deviations: Floats) -> Floats:
    """Multiply a CSR sensitivity matrix by the sum of the fields' deviations, giving (rays, members)."""
    result = np.zeros((len(pointers) - 1, deviations.shape[2]), dtype=np.float32)
    for number in range(len(deviations)):
        field = deviations[number]
        for ray in range(len(result)):
            for first in range(0, result.shape[1], WIDE):
                total = load_wide(result, ray, first)
                for entry in range(pointers[ray], pointers[ray + 1]):
                    total = total + seconds[entry] * load_wide(field, nodes[entry], first)
                store(result, ray, first, total)
    return result
