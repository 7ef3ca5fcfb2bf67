"""Kernels of the tests: the time that rays spend in spheres, and likelihoods of explanations."""

import numpy as np
from numba import njit

from stopewatch.grid import Array
from stopewatch.location.robust import weighted_fit

_TAIL = 6.0  # degrees of freedom of the Student's t that explanations are compared under


@njit(inline="always")
def _inside(path: Array, piece: int, x: float, y: float, z: float, radius: float) -> float:
    """The share of one piece of a path that lies in a sphere."""
    ax, ay, az = path[piece, 0] - x, path[piece, 1] - y, path[piece, 2] - z
    dx, dy = path[piece + 1, 0] - path[piece, 0], path[piece + 1, 1] - path[piece, 1]
    dz = path[piece + 1, 2] - path[piece, 2]
    length2, along = dx * dx + dy * dy + dz * dz + 1e-12, ax * dx + ay * dy + az * dz
    square = along * along - length2 * (ax * ax + ay * ay + az * az - radius * radius)
    if square <= 0:
        return 0.0
    half = np.sqrt(square)
    return max(min((half - along) / length2, 1.0) - max((-half - along) / length2, 0.0), 0.0)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def time_inside(paths: Array, travel: Array, centre: Array, radius: float) -> Array:
    pieces = paths.shape[1] - 1
    seconds = np.zeros(len(paths))
    for ray in range(len(paths)):
        for piece in range(pieces):
            seconds[ray] += _inside(paths[ray], piece, centre[0], centre[1], centre[2], radius)
    return seconds * travel / pieces


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def scan(paths: Array, travel: Array, shape: tuple, spacing: float, radius: float, tests: tuple) -> tuple:
    """Test one event against a sphere at every node that its rays reach.

    With g the rays' times in a sphere, `tests` holds A d, A, and per ray the evidence of being grossly early
    or late. Returns the nodes, and for each: g^T A d, g^T A g, and that evidence summed over the rays that
    pass well inside.
    """
    pull, precision, gross = tests
    nx, ny, nz = shape
    rays, pieces = len(paths), paths.shape[1] - 1
    slots = np.full(nx * ny * nz, -1, dtype=np.int32)
    room = 64 * rays
    nodes, seconds, count = np.empty(room, dtype=np.int64), np.zeros((room, rays), dtype=np.float32), 0
    low, high, pace = np.empty(3, dtype=np.int64), np.empty(3, dtype=np.int64), np.empty(rays)
    for ray in range(rays):
        path, length = paths[ray], 1e-9
        for piece in range(pieces):
            square = 0.0
            for axis in range(3):
                a, b = path[piece, axis], path[piece + 1, axis]
                square += (a - b) ** 2
                low[axis] = max(int(np.ceil((min(a, b) - radius) / spacing)), 0)
                high[axis] = min(int((max(a, b) + radius) / spacing) + 1, shape[axis])
            length += np.sqrt(square)
            extra = max(high[0] - low[0], 0) * max(high[1] - low[1], 0) * max(high[2] - low[2], 0)
            if count + extra > len(nodes):
                nodes = np.concatenate((nodes, np.empty(len(nodes) + extra, dtype=np.int64)))
                seconds = np.concatenate((seconds, np.zeros((len(seconds) + extra, rays), dtype=np.float32)))
            for i in range(low[0], high[0]):
                for j in range(low[1], high[1]):
                    for k in range(low[2], high[2]):
                        share = _inside(path, piece, i * spacing, j * spacing, k * spacing, radius)
                        if share > 0:
                            node = (i * ny + j) * nz + k
                            if slots[node] < 0:
                                slots[node], nodes[count] = count, node
                                count += 1
                            seconds[slots[node], ray] += share * travel[ray] / pieces
        pace[ray] = travel[ray] / length

    sums, crossing = np.zeros((count, 4), dtype=np.float32), np.empty(rays, dtype=np.int64)
    for slot in range(count):
        g, found = seconds[slot], 0
        for ray in range(rays):
            if g[ray] > 0:
                crossing[found] = ray
                found += 1
        for a in crossing[:found]:
            sums[slot, 0] += g[a] * pull[a]
            for b in crossing[:found]:
                sums[slot, 1] += g[a] * precision[a, b] * g[b]
            if g[a] > radius * pace[a]:
                sums[slot, 2] += gross[a, 0]
                sums[slot, 3] += gross[a, 1]
    return nodes[:count], sums


@njit(cache=True, nogil=True, fastmath=True)
def accumulate(cusums: Array, nodes: Array, sums: Array, savings: Array) -> None:
    """Page's recursion, in place. `savings` are the shares of time saved by each amount of change."""
    for slot in range(len(nodes)):
        row = cusums[nodes[slot]]
        for n in range(len(savings)):
            row[n] = max(row[n] - savings[n] * (sums[slot, 0] + 0.5 * savings[n] * sums[slot, 1]), 0)
        for n in range(2):
            row[len(savings) + n] = max(row[len(savings) + n] + sums[slot, 2 + n], 0)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def costs(starts: Array, residual: Array, sigma: Array, jacobian: Array, delay: Array, known: Array) -> Array:
    """Each pick's negative log-likelihood with `delay` taken off and its event located again.

    Events that `delay` does not touch keep their `known` costs, if there are any.
    """
    result = known.copy() if len(known) else np.empty(len(residual))
    for event in range(len(starts) - 1):
        own = slice(starts[event], starts[event + 1])
        if len(known) and not np.any(delay[own]):
            continue
        left, scale, rows = residual[own] - delay[own], sigma[own], jacobian[own]
        weights = np.empty(len(left))
        for _ in range(2):
            for n in range(len(left)):
                weights[n] = 1 / (_TAIL * scale[n] ** 2 + left[n] ** 2)
            step = weighted_fit(rows, left, weights)
            for n in range(len(left)):
                for unknown in range(4):
                    left[n] -= rows[n, unknown] * step[unknown]
        for n in range(len(left)):
            result[own.start + n] = 0.5 * (_TAIL + 1) * np.log1p((left[n] / scale[n]) ** 2 / _TAIL)
    return result
