"""Kriging of the station terms, and the passage of a delay through it and through relocation."""

import numpy as np
from numba import njit

from stopewatch.arrays import Floats, Indices
from stopewatch.simd import LANES, WIDE, load, load_wide, store


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def krige(
    correlations: Floats, points: Indices, sills: Floats, weights: Floats, values: Floats
) -> tuple[Floats, Floats, Floats]:
    """Simple kriging of one value for each pick, from noisy ones at its neighbours.

    `correlations` is (scales, points, points). A row of `points` is the target and then its neighbours, whose
    `values` have these `weights`; those with none come last. `sills` is (picks, scales). Returns estimates
    and variances, each (picks, 1 + scales) with its derivatives by the log sills, and the kriging weights.
    """
    (picks, scales), most = sills.shape, weights.shape[1]
    estimates, variances = np.zeros((picks, 1 + scales)), np.zeros((picks, 1 + scales))
    shares, root, sides = np.zeros((picks, most)), np.empty((most, most)), np.empty((2, most))
    for pick in range(picks):
        target, near, count = points[pick, 0], points[pick, 1:], 0
        while count < most and weights[pick, count] > 0:
            count += 1
        for a in range(count):  # This is the Cholesky factorisation, with the forward solves.
            for b in range(a + 1):
                entry = 1 / weights[pick, a] if a == b else 0.0
                for scale in range(scales):
                    entry += sills[pick, scale] * correlations[scale, near[a], near[b]]
                for c in range(b):
                    entry -= root[a, c] * root[b, c]
                root[a, b] = np.sqrt(max(entry, 1e-30)) if a == b else entry / root[b, b]
            sides[0, a], sides[1, a] = 0.0, values[pick, a]
            for scale in range(scales):
                sides[0, a] += sills[pick, scale] * correlations[scale, target, near[a]]
            for side in range(2):
                for c in range(a):
                    sides[side, a] -= root[a, c] * sides[side, c]
                sides[side, a] /= root[a, a]
        for a in range(count - 1, -1, -1):
            for side in range(2):
                for c in range(a + 1, count):
                    sides[side, a] -= root[c, a] * sides[side, c]
                sides[side, a] /= root[a, a]
            shares[pick, a] = sides[0, a]
        for scale in range(scales):
            moved, variance = 0.0, 1.0
            for a in range(count):
                own = remaining = correlations[scale, target, near[a]]
                for b in range(count):
                    remaining -= correlations[scale, near[a], near[b]] * sides[0, b]
                moved += remaining * sides[1, a]
                variance -= sides[0, a] * (own + remaining)
            estimates[pick, 1 + scale] = sills[pick, scale] * moved
            variances[pick, 1 + scale] = sills[pick, scale] * max(variance, 0.0)
            variances[pick, 0] += variances[pick, 1 + scale]
        for a in range(count):
            estimates[pick, 0] += sides[0, a] * values[pick, a]
            variances[pick, 0] += sides[0, a] ** 2 / weights[pick, a]
    return estimates, variances, shares


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", forceinline=True)
def _project_event(first: int, end: int, basis: Floats, weights: Floats, delays: Floats) -> None:
    """Do `project` for the rows of one event. The four columns of `basis` are orthonormal under `weights`."""
    for column in range(0, delays.shape[1] * (end > first), LANES):
        a = b = c = d = 0 * load(delays, first, column)
        for n in range(first, end):
            weighted = weights[n] * load(delays, n, column)
            a, b = a + basis[n, 0] * weighted, b + basis[n, 1] * weighted
            c, d = c + basis[n, 2] * weighted, d + basis[n, 3] * weighted
        for n in range(first, end):
            explained = basis[n, 0] * a + basis[n, 1] * b + (basis[n, 2] * c + basis[n, 3] * d)
            store(delays, n, column, load(delays, n, column) - explained)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def replay(
    starts: Indices,
    basis: Floats,
    weights: Floats,
    links: Indices,
    coefficients: Floats,
    bin_weights: Floats,
    delays: Floats,
    earlier: Floats,
) -> tuple[Floats, Floats]:
    """Pass columns of `delays` through the kriging and the relocation, as the picks themselves passed.

    `links[n]` count back from row n to the rows that last joined the bins that it was kriged from, and
    finally its own bin. Zero means none. The `coefficients` are kriging weights over their bins' total
    weights, and a pick joined its bin with its `bin_weights`. Its station term holds the share `earlier` of
    its delays already, from picks before the first row. Returns what is left of the delays in the residuals,
    and the weighted sum of them that each row's bin then held.
    """
    columns, own = delays.shape[1], links.shape[1] - 1
    remaining, sums, start = np.zeros_like(delays), np.zeros_like(delays), 0
    while start < len(delays) and not delays[start].any():  # Nothing is left of the rows before an onset.
        start += 1
    for event in range(len(starts) - 1):
        first, end = starts[event], starts[event + 1]
        if end <= start:
            continue
        for n in range(first, end):
            for column in range(0, columns, LANES):
                kriged = earlier[n] * load(delays, n, column)
                for k in range(own):
                    if 0 < links[n, k] <= n - start:
                        kriged = kriged + coefficients[n, k] * load(sums, n - links[n, k], column)
                store(remaining, n, column, load(delays, n, column) - kriged)
                store(sums, n, column, kriged)
        _project_event(first, end, basis, weights, remaining)
        for n in range(first, end):
            for column in range(0, columns, LANES):
                total = bin_weights[n] * (load(sums, n, column) + load(remaining, n, column))
                if 0 < links[n, own] <= n:
                    total = total + load(sums, n - links[n, own], column)
                store(sums, n, column, total)
    return remaining, sums


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def held_shares(links: Indices, coefficients: Floats, bin_weights: Floats) -> Floats:
    """The sum of each pick's kriging weights that rests on these rows. See `replay` for the arguments."""
    own, held, shares = links.shape[1] - 1, bin_weights.copy(), np.zeros(len(links), dtype=np.float32)
    for n in range(len(links)):
        for k in range(own):
            if 0 < links[n, k] <= n:
                shares[n] += coefficients[n, k] * held[n - links[n, k]]
        if 0 < links[n, own] <= n:
            held[n] += held[n - links[n, own]]
    return shares


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def project(starts: Indices, basis: Floats, weights: Floats, delays: Floats) -> None:
    """Take what moving each event's source explains out of the columns of `delays`, in place."""
    for event in range(len(starts) - 1):
        _project_event(starts[event], starts[event + 1], basis, weights, delays)


@njit(cache=True, nogil=True)
def distinct_paths(bins: Indices, sensor: Indices, bin_count: int, sensors: int) -> tuple[Indices, Indices]:
    """The (paths, 2) pairs of a bin and a sensor that picks were kriged from, and each pick's paths.

    The last column of `bins` is left out. Paths are numbered as they are met, so a pick's lie close together.
    """
    numbers, count = np.full((sensors, bin_count), -1, dtype=np.int32), 0
    pairs = np.empty((min(bins.size, numbers.size), 2), dtype=np.int32)
    paths = np.empty((len(bins), bins.shape[1] - 1), dtype=np.int32)
    for n in range(len(bins)):
        for k in range(paths.shape[1]):
            if numbers[sensor[n], bins[n, k]] < 0:
                numbers[sensor[n], bins[n, k]], pairs[count, 0], pairs[count, 1] = (
                    count,
                    bins[n, k],
                    sensor[n],
                )
                count += 1
            paths[n, k] = numbers[sensor[n], bins[n, k]]
    return pairs[:count], paths


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def subtract_kriged(
    metres: Floats, neighbours: Indices, kriging_weights: Floats, slowness: Floats, delays: Floats
) -> None:
    """Fill `delays` with each pick's row of `metres`, less the kriged mean of its `neighbours`' rows.

    The neighbours' rows come after the picks'. Any further columns of `delays` stay zero.
    """
    for n in range(len(delays)):
        for column in range(0, metres.shape[1], WIDE):
            difference = load_wide(metres, n, column)
            for k in range(kriging_weights.shape[1]):
                other = load_wide(metres, len(delays) + neighbours[n, k], column)
                difference = difference - kriging_weights[n, k] * other
            store(delays, n, column, slowness[n] * difference)


@njit(cache=True, nogil=True, fastmath=True)
def weight_of_each_event(
    starts: Indices, links: Indices, coefficients: Floats, bin_weights: Floats, shares: Floats
) -> Floats:
    """The share of the last event's station terms that came from each event.

    The last event's picks are averaged with these `shares`. See `replay` for the other arguments.
    """
    events, own = np.zeros(len(starts) - 1), links.shape[1] - 1
    for n in range(starts[-2], starts[-1]):
        for k in range(own):
            row, back = n, links[n, k]
            while 0 < back <= row:
                row -= back
                event = np.searchsorted(starts, row, side="right") - 1
                events[event] += shares[n - starts[-2]] * coefficients[n, k] * bin_weights[row]
                back = links[row, own]
    return events
