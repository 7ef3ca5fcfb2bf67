"""Integrals along rays: through an ellipsoid, a lattice, and radial basis functions."""

import numpy as np
from numba import njit

from stopewatch.arrays import Floats, Indices


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def time_inside(paths: Floats, travel: Floats, centre: Floats, whitening: Floats) -> Floats:
    """Each ray's seconds in the ellipsoid that the matrix `whitening` maps to the unit sphere."""
    pieces, seconds = paths.shape[1] - 1, np.zeros(len(paths))
    for ray in range(len(paths)):
        ax = ay = az = share = 0.0
        for vertex in range(pieces + 1):
            x, y = paths[ray, vertex, 0] - centre[0], paths[ray, vertex, 1] - centre[1]
            z = paths[ray, vertex, 2] - centre[2]
            bx = whitening[0, 0] * x + whitening[0, 1] * y + whitening[0, 2] * z
            by = whitening[1, 0] * x + whitening[1, 1] * y + whitening[1, 2] * z
            bz = whitening[2, 0] * x + whitening[2, 1] * y + whitening[2, 2] * z
            if vertex:
                dx, dy, dz = bx - ax, by - ay, bz - az
                length2, along = dx * dx + dy * dy + dz * dz + 1e-18, ax * dx + ay * dy + az * dz
                square = along * along - length2 * (ax * ax + ay * ay + az * az - 1)
                if square > 0:
                    half = np.sqrt(square)
                    share += max(
                        min((half - along) / length2, 1.0) - max((-half - along) / length2, 0.0), 0.0
                    )
            ax, ay, az = bx, by, bz
        seconds[ray] = share * travel[ray] / pieces
    return seconds


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def straight_excess(
    slowness: Floats, spacing: float, metrics: Floats, sources: Floats, sensors: Floats, phase: Indices
) -> Floats:
    """The extra metres that a model gives the straight line from each source to its pick's sensor.

    `slowness` has the factors on the slowness for P and S, `metrics` their anisotropy, and `sources` is
    (picks, sources, 3).
    """
    excess, (_, nx, ny, nz) = np.zeros(sources.shape[:2]), slowness.shape
    for pick in range(len(sources)):
        field, metric, samples = slowness[phase[pick]], metrics[phase[pick]], 0
        for n in range(sources.shape[1]):
            dx, dy = sources[pick, n, 0] - sensors[pick, 0], sources[pick, n, 1] - sensors[pick, 1]
            dz = sources[pick, n, 2] - sensors[pick, 2]
            length, total = np.sqrt(dx * dx + dy * dy + dz * dz), 0.0
            samples = samples or int(length / spacing) + 3  # One count for all makes errors cancel.
            for sample in range(samples):
                share = (sample + 0.5) / samples
                x = min(max((sensors[pick, 0] + share * dx) / spacing, 0.0), nx - 1.0001)
                y = min(max((sensors[pick, 1] + share * dy) / spacing, 0.0), ny - 1.0001)
                z = min(max((sensors[pick, 2] + share * dz) / spacing, 0.0), nz - 1.0001)
                i, j, k = np.uint32(x), np.uint32(y), np.uint32(z)
                u, v, w, one = x - i, y - j, z - k, np.uint32(1)
                low = (1 - w) * field[i, j, k] + w * field[i, j, k + one]
                high = (1 - w) * field[i, j + one, k] + w * field[i, j + one, k + one]
                total += (1 - u) * (low + v * (high - low))
                low = (1 - w) * field[i + one, j, k] + w * field[i + one, j, k + one]
                high = (1 - w) * field[i + one, j + one, k] + w * field[i + one, j + one, k + one]
                total += u * (low + v * (high - low))
            square = metric[0, 0] * dx * dx + metric[1, 1] * dy * dy + metric[2, 2] * dz * dz
            square += 2 * (metric[0, 1] * dx * dy + metric[0, 2] * dx * dz + metric[1, 2] * dy * dz)
            excess[pick, n] = np.sqrt(max(square, 0.0)) * total / samples - length
    return excess


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def seconds_at_nodes(
    paths: Floats, travel: Floats, spacing: float, columns: Indices, low: Floats, high: Floats
) -> tuple[Floats, Indices, Indices]:
    """The values, columns and row pointers of a sparse matrix: each ray's seconds at the nodes of a lattice.

    `columns` has each node's column, or -1. Only the cells between `low` and `high` are looked at.
    """
    pieces, (nx, ny, nz), count = paths.shape[1] - 1, columns.shape, 0
    pointers = np.zeros(len(paths) + 1, dtype=np.int32)
    values, indices = np.empty(16 * len(paths), dtype=np.float32), np.empty(16 * len(paths), dtype=np.int32)
    for ray in range(len(paths)):
        for piece in range(pieces):
            a, b = paths[ray, piece], paths[ray, piece + 1]
            outside = False
            for axis in range(3):
                outside |= min(a[axis], b[axis]) > spacing * high[axis]
                outside |= max(a[axis], b[axis]) < spacing * low[axis]
            if outside:
                continue
            dx, dy, dz = (b[0] - a[0]) / spacing, (b[1] - a[1]) / spacing, (b[2] - a[2]) / spacing
            samples = int(1.3 * np.sqrt(dx * dx + dy * dy + dz * dz)) + 1
            if count + 8 * samples > len(values):
                more = count + 8 * samples
                values = np.concatenate((values, np.empty(more, dtype=np.float32)))
                indices = np.concatenate((indices, np.empty(more, dtype=np.int32)))
            seconds = travel[ray] / (pieces * samples)
            for sample in range(samples):
                share = (sample + 0.5) / samples
                x = min(max(a[0] / spacing + share * dx, 0.0), nx - 1.0001)
                y = min(max(a[1] / spacing + share * dy, 0.0), ny - 1.0001)
                z = min(max(a[2] / spacing + share * dz, 0.0), nz - 1.0001)
                i, j, k, earlier = int(x), int(y), int(z), count
                for corner in range(8):
                    u, v, w = corner >> 2, corner >> 1 & 1, corner & 1
                    column = columns[i + u, j + v, k + w]
                    if column < 0:
                        continue
                    value = seconds * (1 - abs(x - i - u)) * (1 - abs(y - j - v)) * (1 - abs(z - k - w))
                    # The last sample mostly shared this node, and one entry then serves both.
                    entry, stop = earlier - 1, max(earlier - 8, pointers[ray])
                    while entry >= stop and indices[entry] != column:
                        entry -= 1
                    if entry >= stop:
                        values[entry] += value
                    else:
                        values[count], indices[count] = value, column
                        count += 1
        pointers[ray + 1] = count
    return values[:count], indices[:count], pointers


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def basis_integrals(ends: Floats, centres: Floats, width: float, metres: Floats) -> None:
    """Fill the first columns of `metres` with basis functions' integrals along straight (rays, 2, 3) rays.

    A function is (1 - d^2 / R^2)^3 within R of its centre. With R = 3 `width`, it has the variance of a
    Gaussian of that standard deviation.
    """
    scale = np.float32(1 / (3 * width))
    # The compiler vectorises the inner loop only in runs of 16, so there are some functions to spare.
    padded = np.zeros((3, -(-len(centres) // 16) * 16), dtype=np.float32)
    padded[:, : len(centres)] = centres.T * scale
    xs, ys, zs, row = padded[0], padded[1], padded[2], np.empty(padded.shape[1], dtype=np.float32)
    zero, one, radius = np.float32(0), np.float32(1), np.float32(3 * width)
    three_fifths, seventh = np.float32(0.6), np.float32(1 / 7)
    for ray in range(len(ends)):
        ax, ay, az = ends[ray, 0, 0] * scale, ends[ray, 0, 1] * scale, ends[ray, 0, 2] * scale
        ux, uy, uz = ends[ray, 1, 0] * scale - ax, ends[ray, 1, 1] * scale - ay, ends[ray, 1, 2] * scale - az
        length = np.sqrt(ux * ux + uy * uy + uz * uz) + np.float32(1e-9)
        ux, uy, uz = ux / length, uy / length, uz / length
        for column in range(len(xs)):
            x, y, z = xs[column] - ax, ys[column] - ay, zs[column] - az
            along = x * ux + y * uy + z * uz
            h = max(one - (x * x + y * y + z * z - along * along), zero)
            half = np.sqrt(h)
            s, t = min(max(-along, -half), half), min(max(length - along, -half), half)
            p, q = s * s, t * t
            row[column] = radius * (
                t * (h * h * (h - q) + q * q * (three_fifths * h - seventh * q))
                - s * (h * h * (h - p) + p * p * (three_fifths * h - seventh * p))
            )
        for column in range(len(centres)):
            metres[ray, column] = row[column]
