"""The scan's two loops over templates: the rays' intersections with them, and the update of their CUSUMs.

They avoid branches, since the processor cannot predict which templates a ray meets, or the sign of a sum.
Indices are unsigned, which spares the check for negative ones.
"""

from enum import IntEnum

import numpy as np
from numba import njit

from stopewatch.arrays import Floats, Indices
from stopewatch.simd import (
    LANES,
    ROWS_AHEAD,
    any_positive,
    load,
    maximum,
    minimum,
    prefetch,
    store,
    take,
    where_positive,
)


class Column(IntEnum):
    """The columns of the sums that `intersect` makes for a template, whose delays are g."""

    SCORE = 0  # This is g'Wr.
    INFORMATION = 1  # This is g'Wg, less what a move of the source explains.
    SENSORS = 2  # This is the number of sensors whose rays cross the template.
    BEST_SHARE = 3  # This is the largest share of the information that one sensor gives.
    SOURCE = 4  # These four columns project g onto a move of the source.
    COUNT = 8


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _plane_crossings(paths: Floats, to_cells: Floats, shape: tuple, radius: float) -> tuple[Floats, Indices]:
    """Where each ray crosses each plane of nodes that lies across its main axis a.

    A ray is taken as straight beside each plane. b and c are the axes after a. Each of the results has a
    column for each crossing. The rows of the first are: the offsets along b and c from the crossing to the
    first node that may be within `radius` of the ray, the ray's direction cosines along b and c, and the
    lengths of the ray before and after the crossing. The rows of the second are: the ray, that first node's
    flat index, the strides along b and c, and the numbers of nodes that are left along b and c.
    """
    vertices, count, most = paths.shape[1], 0, len(paths) * max(shape)
    places, nodes = np.empty((6, most), dtype=np.float32), np.empty((6, most), dtype=np.int32)
    path, strides = np.empty((vertices, 3)), (shape[1] * shape[2], shape[2], 1)
    for ray in range(len(paths)):
        for vertex in range(vertices):
            for axis in range(3):
                path[vertex, axis] = to_cells[axis, 3]
                for other in range(3):
                    path[vertex, axis] += to_cells[axis, other] * paths[ray, vertex, other]
        a = 0
        for axis in range(1, 3):
            if abs(path[-1, axis] - path[0, axis]) > abs(path[-1, a] - path[0, a]):
                a = axis
        b, c = (a + 1) % 3, (a + 2) % 3
        da, db, dc = path[-1, a] - path[0, a], path[-1, b] - path[0, b], path[-1, c] - path[0, c]
        length = np.sqrt(da * da + db * db + dc * dc)
        if length < 1e-9:
            continue
        wide, tall = radius * np.sqrt(1 + (db / da) ** 2), radius * np.sqrt(1 + (dc / da) ** 2)
        low, high = min(path[0, a], path[-1, a]) - radius, max(path[0, a], path[-1, a]) + radius
        for i in range(max(int(np.ceil(low)), 0), min(int(np.floor(high)) + 1, shape[a])):
            share = (i - path[0, a]) / da
            bend = min(max(share, 0.0), 0.999999) * (vertices - 1)
            piece, part, done = int(bend), bend - int(bend), bend / (vertices - 1)
            off = path[piece, a] + part * (path[piece + 1, a] - path[piece, a]) - path[0, a] - done * da
            done = share - done - off / da
            pb = path[piece, b] + part * (path[piece + 1, b] - path[piece, b]) + done * db
            pc = path[piece, c] + part * (path[piece + 1, c] - path[piece, c]) + done * dc
            j, k = max(int(np.ceil(pb - wide)), 0), max(int(np.ceil(pc - tall)), 0)
            places[0, count], places[1, count] = j - pb, k - pc
            places[2, count], places[3, count] = db / length, dc / length
            places[4, count], places[5, count] = share * length, (1 - share) * length
            nodes[0, count], nodes[1, count] = ray, i * strides[a] + j * strides[b] + k * strides[c]
            nodes[2, count], nodes[3, count] = strides[b], strides[c]
            nodes[4, count], nodes[5, count] = shape[b] - j, shape[c] - k
            count += 1
    return places[:, :count].copy(), nodes[:, :count].copy()


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _chords(places: Floats, nodes: Indices, j: int, k: int, radius: float, shares: Floats) -> None:
    """For each crossing, the share of its ray that lies in the sphere j and k nodes beyond its first."""
    zero, square = np.float32(0), np.float32(radius * radius)
    for n in range(len(shares)):
        b, c = places[0, n] + np.float32(j), places[1, n] + np.float32(k)
        along, before, after = b * places[2, n] + c * places[3, n], places[4, n], places[5, n]
        half = np.sqrt(max(square + along * along - b * b - c * c, zero))
        share = (min(along + half, after) - max(along - half, -before)) / (before + after)
        shares[n] = share if (half > zero) & (j < nodes[4, n]) & (k < nodes[5, n]) else zero


@njit(cache=True, nogil=True, forceinline=True)
def _kinds_of_column() -> tuple:
    """Vectors that mark the columns whose terms are constant, linear and quadratic in g, and `BEST_SHARE`."""
    marks = np.zeros((4, Column.COUNT.value), dtype=np.float32)
    marks[0, Column.SENSORS.value] = marks[1, Column.SCORE.value] = marks[1, Column.SOURCE.value :] = 1
    marks[2, Column.INFORMATION.value] = marks[2:, Column.BEST_SHARE.value] = 1
    return load(marks, 0, 0), load(marks, 1, 0), load(marks, 2, 0), load(marks, 3, 0)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def intersect(
    paths: Floats, rays: Floats, to_cells: Floats, index: Indices, radius: float, slots: Indices, sums: Floats
) -> Indices:
    """Intersect one event's rays with a grid of templates, and sum the terms of their likelihood ratios.

    `to_cells` (3, 4) maps metres to a space in which the templates are spheres of `radius` on the nodes of
    `index`. Each ray goes to another sensor. Its row of `rays` has what it adds to each `Column` of a
    template that holds all of it. Returns the templates that were crossed, and fills a row of `sums` for
    each. `sums` and `slots` have a row for each node. `slots` is working space, and is zero before and after.
    """
    places, nodes = _plane_crossings(paths, to_cells, index.shape, radius)
    size, one = places.shape[1], np.uint32(1)
    # A main axis is at most 45 degrees from a ray, as seen along either of the other axes.
    side, count = int(2 * np.sqrt(2) * radius) + 1, np.uint32(0)
    shares, hits = np.empty(size, dtype=np.float32), np.empty(size + 1, dtype=np.uint32)
    targets, crossed = np.empty(size, dtype=np.uint32), np.empty(len(sums) + 1, dtype=np.uint32)
    constant, linear, quadratic, is_best = _kinds_of_column()
    for offset in range(side * side):
        j, k = divmod(offset, side)
        _chords(places, nodes, j, k, radius, shares)
        found, first = np.uint32(0), count
        for n in range(size):
            hits[found] = n
            found = np.uint32(found + (shares[n] > 0))
        for hit in range(found):
            n = hits[hit]
            node = np.uint32(nodes[1, n] + j * nodes[2, n] + k * nodes[3, n])
            new = np.uint32(slots[node] == 0)
            crossed[count] = node
            count = np.uint32(count + new)
            slots[node] += new * count
            targets[hit] = slots[node] - one
        sums[first:count] = 0
        for hit in range(found):
            slot, share, ray = targets[hit], shares[hits[hit]], nodes[0, hits[hit]]
            was = load(sums, slot, 0)
            term = (constant + share * (linear + share * quadratic)) * load(rays, ray, 0)
            store(sums, slot, 0, where_positive(is_best, maximum(was, term), was + term))
    templates, numbers, kept = np.empty(count, dtype=np.int32), index.reshape(-1), np.uint32(0)
    for slot in range(count):
        slots[crossed[slot]], templates[slot] = 0, numbers[crossed[slot]]
    for slot in range(count):
        whole = information = sums[slot, Column.INFORMATION.value]
        for unknown in range(4):
            information -= sums[slot, Column.SOURCE.value + unknown] ** 2
        sums[kept, Column.SCORE.value] = sums[slot, Column.SCORE.value]
        sums[kept, Column.INFORMATION.value] = max(information, np.float32(0))
        sums[kept, Column.SENSORS.value] = sums[slot, Column.SENSORS.value]
        sums[kept, Column.BEST_SHARE.value] = sums[slot, Column.BEST_SHARE.value] / max(
            whole, np.float32(1e-30)
        )
        templates[kept] = templates[slot]
        kept = np.uint32(kept + (templates[slot] >= 0))
    return templates[:kept]


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def accumulate(
    cusums: Floats,
    onsets: Indices,
    templates: Indices,
    sums: Floats,
    amounts: Floats,
    older_shares: Floats,
    event: int,
    overdispersion: float,
    least_older_share: float,
    cap: tuple[float, float, float, float],
) -> tuple[Floats, Indices, float]:
    """Add one event's log-likelihood ratio L to the CUSUMs of the templates that it crossed, in place.

    `onsets` are the events at which the sums left zero. `older_shares[-1 - n]` is the share f of a change
    that began n events ago which this `event` can show. With `cap` = (c, u, t, most), L is limited to
    c + max(L - u, 0) / t, and to `most`. Where f is under `least_older_share`, that limit falls as the square
    of f, which also bounds what one outlying event in the station terms can give.

    Returns the largest sum for each amount, its template, and the event's largest L.
    """
    count, shares = len(amounts), older_shares[::-1].astype(np.float32)
    best, largest = np.zeros((1, count), dtype=np.float32), np.zeros((1, count), dtype=np.float32)
    best_templates, (usual, unusual, tail, most) = np.zeros(count, dtype=np.int32), cap
    scale, half_scale = np.float32(1 / overdispersion), np.float32(0.5 / overdispersion)
    for first in range(0, count, LANES):
        amount, record, peak = (
            load(amounts.reshape(1, -1), 0, first),
            load(best, 0, first),
            load(largest, 0, first),
        )
        for slot in range(len(templates)):
            row, later = templates[slot], templates[min(slot + ROWS_AHEAD, len(templates) - 1)]
            prefetch(cusums, later)
            prefetch(onsets, later)
            score = scale * sums[slot, Column.SCORE.value]
            half_information = half_scale * sums[slot, Column.INFORMATION.value]
            was = load(cusums, row, first)
            onset = where_positive(was, load(onsets, row, first), event)
            share = take(shares, maximum(minimum(event - onset, len(shares) - 1), 0))
            floored = amount * maximum(share, least_older_share)
            ratio = amount * share * score - floored * floored * half_information
            limit = minimum(usual + maximum(ratio - unusual, 0) * (1 / tail), max(usual, most))
            limit = limit * minimum(share * share * least_older_share**-2, 1)
            total, peak = maximum(was + minimum(ratio, limit), 0), maximum(peak, ratio)
            store(cusums, row, first, total)
            store(onsets, row, first, onset)
            if any_positive(total - record):
                for n in range(first, min(first + LANES, count)):
                    if cusums[row, n] > best[0, n]:
                        best[0, n], best_templates[n] = cusums[row, n], row
                record = maximum(record, total)
        store(largest, 0, first, peak)
    return best[0], best_templates, largest.max()


@njit(cache=True, nogil=True)
def scan_grids(
    numbers: Indices,
    grids: tuple,
    event: tuple,
    workspace: tuple,
    state: tuple,
    settings: tuple,
    found: tuple,
) -> None:
    """Do `intersect` and `accumulate` for the grids with these `numbers`, without returning to the
    interpreter.

    `grids` has all their `to_cells`, `index` shapes, first nodes and first templates, then their `index`
    arrays end to end, and the radius. `event` has the paths and the rays, `workspace` the slots and the sums,
    and `state` all grids' CUSUMs and onsets. `settings` are the arguments of `accumulate` from `amounts` on,
    and its three results go into the three arrays `found`, which have a row for each grid.
    """
    (to_cells, shapes, first_nodes, first_templates, indices, radius), (slots, sums) = grids, workspace
    for number in numbers:
        index = indices[first_nodes[number] : first_nodes[number + 1]]
        index = index.reshape(shapes[number, 0], shapes[number, 1], shapes[number, 2])
        crossed = intersect(event[0], event[1], to_cells[number], index, radius, slots, sums)
        rows = slice(first_templates[number], first_templates[number + 1])
        totals, templates, largest = accumulate(state[0][rows], state[1][rows], crossed, sums, *settings)
        for amount in range(len(totals)):
            found[0][number, amount], found[1][number, amount] = totals[amount], templates[amount]
        found[2][number] = largest
