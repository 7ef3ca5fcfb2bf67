"""Robust location: a coarse grid search on differential times, then iteratively reweighted Gauss-Newton.

With t the picks, sigma their standard deviations, T(x) the travel times from x and t0 the origin time, the
hypocentre minimises the Cauchy loss

    (c² / 2) Σ ln(1 + (r / (c s sigma))²),    r = t - t0 - T(x)

where c is `CAUCHY`, and s is the robust standard deviation of r / sigma, but at least one. This is Geiger's
method with the weights of Holland and Welsch (1977). Several starts are refined, so that secondary modes are
found too, such as the mirror image in a planar array.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from numba.typed import List

from stopewatch.arrays import Floats, Indices
from stopewatch.location.robust import CAUCHY, MAD_TO_SIGMA, median, weighted_fit
from stopewatch.traveltime.rays import predict
from stopewatch.traveltime.tables import Tables

_STARTS = 3  # This many of the coarse search's best points are refined.
_START_SEPARATION = 2.5  # Starts lie this many search steps apart, so that two do not reach one minimum.
# A hypocentre outside the grid must win by this log-likelihood, as a planar array mirrors every source.
_OUTSIDE_PENALTY = 30.0
# A minimum within this log-likelihood of the best is a secondary mode. The odds are then under 150 to 1.
_MODE_MARGIN = 5.0
_MODE_SEPARATION = 5.0  # Two minima are distinct if they lie more than this many standard deviations apart.
_FLAT = 0.3  # An array counts as planar, or as linear, if the ratio of its principal widths is below this.
_STEPS, _FULL_STEPS = 40, 15
# This fraction of the bound in `_refine` is used, since residuals of both signs mostly cancel.
_DAMPING = 0.3
_CONVERGED = 1e-3  # The iteration ends when a step is shorter than this fraction of a cell.


@dataclass(frozen=True)
class Fit:
    """The (3,) hypocentre that best explains the picks, in local metres.

    `origin_seconds` is on the picks' own time axis. Each of the `secondary_modes` is (3,) too.
    """

    position: Floats
    origin_seconds: float
    secondary_modes: list[Floats]
    # If the azimuth about a linear array is unconstrained, this is the (2, 3) radius and tangent of that
    # circle.
    ring: Floats | None


def locate(tables: Tables, table_numbers: Indices, seconds: Floats, sigmas: Floats) -> Fit:
    """Locate one event. Up to about 40 % of its picks may be outliers.

    The three arrays are (picks,). `table_numbers` is 2 * sensor + phase, with 0 for P and 1 for S. `seconds`
    are the arrival times from any zero, and `sigmas` their standard deviations in seconds.
    """
    layout, grid = tables.layout, tables.layout.grid

    def refined(start: Floats) -> tuple[Floats, float, Floats, float]:
        medium = tables.slowness, grid.spacing, layout.sensors, tables.metrics
        return _refine(*medium, table_numbers, seconds, sigmas, start)

    fits = [refined(start) for start in _starts(tables, table_numbers, seconds)]
    scale = min(fit[3] for fit in fits)

    def cost(place: Floats, scores: Floats) -> float:
        outside = not grid.contains(place, margin=grid.spacing)
        return (
            CAUCHY**2 / 2 * float(np.log1p((scores / (CAUCHY * scale)) ** 2).sum())
            + _OUTSIDE_PENALTY * outside
        )

    def best() -> tuple[Floats, float, Floats, float]:
        return min(fits, key=lambda fit: cost(fit[0], fit[2]))

    sensors = layout.sensors[np.unique(table_numbers // 2)]
    middle = sensors.mean(axis=0)
    _, widths, (along, _, normal) = np.linalg.svd(sensors - middle, full_matrices=False)
    if widths[2] < _FLAT * widths[0]:
        fits.append(refined(best()[0] - 2 * normal * ((best()[0] - middle) @ normal)))
    position, origin, scores, _ = best()
    limit, (travel, jacobian) = cost(position, scores) + _MODE_MARGIN, tables.predict(table_numbers, position)

    if widths[1] < _FLAT * widths[0]:
        radius = position - middle - along * ((position - middle) @ along)
        tangent = np.cross(along, radius)
        turned = tables.predict(table_numbers, position - radius + tangent)[0]
        if cost(position, scores + (travel - turned) / sigmas) < limit:
            return Fit(position, origin, secondary_modes=[], ring=np.stack([radius, tangent]))

    secondary_modes: list[Floats] = []
    slopes = jacobian[:, 1:] / (scale * sigmas[:, None])
    # This projects out the origin time.
    slopes -= np.outer(1 / sigmas, (1 / sigmas) @ slopes / np.sum(sigmas**-2.0))
    for place, _, others, _ in fits:
        found = position, *secondary_modes
        new = all(np.linalg.norm(slopes @ (place - known)) > _MODE_SEPARATION for known in found)
        if new and cost(place, others) < limit:
            secondary_modes.append(place)
    return Fit(position, origin, secondary_modes=secondary_modes, ring=None)


def _starts(tables: Tables, table_numbers: Indices, seconds: Floats) -> list[Floats]:
    slowest = 2 * float(tables.slowness[table_numbers[0]][0, 0, 0])  # This is about the slowness of S.
    cap, starts = tables.search_step * slowest, []
    misfit = _search(tables.search_times, table_numbers, seconds.astype(np.float32), cap)
    for _ in range(_STARTS):
        starts.append(tables.search_points[np.argmin(misfit)])
        x, y, z = (np.abs(tables.search_points[:, axis] - starts[-1][axis]) for axis in range(3))
        misfit[np.maximum(np.maximum(x, y), z) <= _START_SEPARATION * tables.search_step] = np.inf
    return starts


@njit(cache=True, nogil=True, fastmath=True)
def _search(predicted: Floats, table_numbers: Indices, seconds: Floats, cap: float) -> Floats:
    """Return each point's capped L1 misfit of differential times, which needs no origin time."""
    count = len(table_numbers)
    misfit = np.zeros(predicted.shape[1], dtype=np.float32)
    for shift in (1, count // 3, count // 2):
        for a in range(count):
            b = (a + shift) % count
            first, second = predicted[table_numbers[a]], predicted[table_numbers[b]]
            gap = seconds[a] - seconds[b]
            for point in range(len(misfit)):
                misfit[point] += min(abs(gap - first[point] + second[point]), np.float32(cap))
    return misfit


@njit(cache=True, nogil=True, error_model="numpy")
def _refine(
    tables: List,
    spacing: float,
    sensors: Floats,
    metrics: Floats,
    table_numbers: Indices,
    seconds: Floats,
    sigmas: Floats,
    start: Floats,
) -> tuple[Floats, float, Floats, float]:
    """Cauchy-weighted Gauss-Newton. Return the position, origin time, standardised residuals and scale.

    In the plane of a flat array no time changes with height, to first order, and a plain step has no bound.
    So each step is damped (Levenberg's method) in proportion to the second derivative that Gauss-Newton
    leaves out, which is at most the sum of weight * |residual| * slowness^2 / travel time.
    """
    position, count = start.copy(), len(seconds)
    longest = 0.1 * spacing * max(tables[0].shape)
    # Three further rows damp the step along x, y and z.
    rows, residuals, weights = np.zeros((count + 3, 4)), np.zeros(count + 3), np.empty(count + 3)
    scores = np.empty(count)
    origin, scale = 0.0, 1.0
    for iteration in range(_STEPS):
        travel, jacobian = predict(tables, spacing, sensors, metrics, table_numbers, position)
        for n in range(count):
            residuals[n] = seconds[n] - travel[n]
        if iteration == 0:
            origin = median(residuals[:count])
        for n in range(count):
            residuals[n] -= origin
            scores[n] = residuals[n] / sigmas[n]
            weights[n] = abs(scores[n])
        scale = max(1.0, MAD_TO_SIGMA * median(weights[:count]))
        damping = 0.0
        for n in range(count):
            weights[n] = 1 / (sigmas[n] ** 2 + (residuals[n] / (CAUCHY * scale)) ** 2)
            squared_slowness = jacobian[n, 1] ** 2 + jacobian[n, 2] ** 2 + jacobian[n, 3] ** 2
            damping += weights[n] * abs(residuals[n]) * squared_slowness / max(travel[n], sigmas[n])
            for column in range(4):
                rows[n, column] = jacobian[n, column]
        for axis in range(3):
            rows[count + axis, axis + 1], weights[count + axis] = 1.0, _DAMPING * damping
        step = weighted_fit(rows, residuals, weights)
        length = np.sqrt(step[1] ** 2 + step[2] ** 2 + step[3] ** 2)
        if length < _CONVERGED * spacing:
            break
        # Late steps shrink, so that a kink in the tables cannot make the iteration cycle.
        shrink = min(1.0, longest / length) * min(1.0, _FULL_STEPS / (iteration + 1))
        origin += shrink * step[0]
        for axis in range(3):
            position[axis] += shrink * step[axis + 1]
    return position, origin, scores, scale
