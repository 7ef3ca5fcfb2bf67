"""Robust location: a coarse global search on time differences, then reweighted Gauss-Newton."""

import numpy as np
from numba import njit
from numba.typed import List

from stopewatch.grid import Array
from stopewatch.location.robust import MAD_TO_SIGMA, median, weighted_fit
from stopewatch.traveltime.rays import predict
from stopewatch.traveltime.tables import Tables

_STARTS = 3
_OUTSIDE = 10.0  # misfit by which a place beyond the grid must win: a flat array mirrors every source


def locate(tables: Tables, which: Array, times: Array, sigmas: Array) -> tuple[Array, float]:
    """The local position and the origin time that best explain picks, up to about 40 % of them wrong."""
    layout = tables.layout
    slowest = 2 * float(tables.slowness[which[0]][0, 0, 0])  # about that of an S wave
    misfit = _search(tables.search_times, which, times.astype(np.float32), tables.search_step * slowest)
    fits = []
    for _ in range(_STARTS):
        start = tables.search_points[np.argmin(misfit)]
        fits.append(
            _refine(tables.slowness, layout.grid.spacing, layout.sensors, which, times, sigmas, start)
        )
        misfit[np.abs(tables.search_points - start).max(axis=1) <= 2.5 * tables.search_step] = np.inf
    scale = min(fit[3] for fit in fits)
    costs = [
        np.log1p((residuals / (2.4 * scale)) ** 2).sum()
        + _OUTSIDE * (not layout.grid.contains(place, margin=layout.grid.spacing))
        for place, _, residuals, _ in fits
    ]
    position, origin, _, _ = fits[np.argmin(costs)]
    return position, origin


@njit(cache=True, nogil=True, fastmath=True)
def _search(predicted: Array, which: Array, times: Array, cap: float) -> Array:
    """Capped misfit of differences between pairs of picks: it needs no origin time, and forgives outliers."""
    count = len(which)
    misfit = np.zeros(predicted.shape[1], dtype=np.float32)
    for shift in (1, count // 3, count // 2):
        for a in range(count):
            b = (a + shift) % count
            first, second, gap = predicted[which[a]], predicted[which[b]], times[a] - times[b]
            for point in range(len(misfit)):
                misfit[point] += min(abs(gap - first[point] + second[point]), np.float32(cap))
    return misfit


@njit(cache=True, nogil=True, error_model="numpy")
def _refine(
    tables: List, spacing: float, sensors: Array, which: Array, times: Array, sigmas: Array, start: Array
) -> tuple[Array, float, Array, float]:
    """Cauchy-weighted Gauss-Newton. Returns position, origin time, residuals in sigmas, and their scale."""
    position = start.copy()
    longest = 0.1 * spacing * max(tables[0].shape)
    origin = median(times - predict(tables, spacing, sensors, which, position)[0])
    for turn in range(40):
        travel, jacobian = predict(tables, spacing, sensors, which, position)
        residuals = times - origin - travel
        scale = max(1.0, MAD_TO_SIGMA * median(np.abs(residuals / sigmas)))
        step = weighted_fit(jacobian, residuals, 1 / (sigmas**2 + (residuals / (2.4 * scale)) ** 2))
        length = np.sqrt(step[1] ** 2 + step[2] ** 2 + step[3] ** 2)
        if length < 1e-3 * spacing:
            break
        # Late steps shrink, so that a kink in the tables cannot keep the search going round.
        shrink = min(1.0, longest / length) * min(1.0, 15 / (turn + 1))
        origin += shrink * step[0]
        position += shrink * step[1:]
    return position, origin, residuals / sigmas, scale
