"""The nuisance terms of the linear model, which are everything but a change of the rock.

Over a window of the history, the residuals r against the station terms are modelled as

    r = R A (change + clock steps + outlines of voids + old anomaly)
        + R B (static rock + bulk velocity and anisotropy) + e

R projects out what a move of each source explains. A passes a delay through the kriging of the station terms,
which have absorbed a part of it since its onset. B is the difference between a pick's own path and those of
the bins that it was kriged from, since rock that never changed shows only through that difference. The error
e has the covariance phi / W, with W the weights under Huber's loss and phi the overdispersion of `scan.py`.
The old anomaly is the tested template, had it been there from the first event; only `statistic.py` has it.
Every term is a set of columns X, whose coefficients have a Gaussian prior of mean zero. X'WX is their
*information* matrix, and X'Wr their *score*.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.constants import (
    BASIS_FUNCTIONS,
    BASIS_WIDTH,
    CLOCK_TERMS,
    DAMAGE_STD,
    NODE_SPACING,
    STATIC_SCALE,
    STATIC_STD,
)
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.expected import beside_voids, metres_to
from stopewatch.changes.field import sensitivities
from stopewatch.changes.history import Window
from stopewatch.changes.kernels.kriging import distinct_paths, project, subtract_kriged
from stopewatch.changes.kernels.rays import basis_integrals
from stopewatch.changes.station_terms import StationTerms
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site


@dataclass(frozen=True)
class Columns:
    values: Floats  # Each column has what a unit of one term leaves in the picks' residuals, in seconds.
    variances: Floats  # These are the terms' prior variances.


def static_terms(
    site: Site,
    station_terms: StationTerms,
    window: Window,
    pick_information: Floats,
    ellipsoids: list[Ellipsoid],
) -> Columns:
    """Rock that was always there, and that the background model lacks.

    It is a sum of radial basis functions near the sources of the picks with the most `pick_information` on
    the change, since that is where the paths of neighbouring sources differ. Each of the `ellipsoids` may
    also have been there all along. The last twelve columns are the errors of the bulk velocity and the
    anisotropy, for P and S.
    """
    picks, sensors = window.picks, site.layout.sensors
    sources, rows = picks.paths[:, 0], len(window.sensor)
    bins = station_terms.bins
    pairs, columns = distinct_paths(picks.bins, window.sensor, len(bins.events), len(sensors))
    ends = np.empty((rows + len(pairs), 2, 3), dtype=np.float32)
    ends[:rows, 0], ends[:rows, 1] = sources, picks.paths[:, -1]
    places = np.where((bins.events > 0)[:, None], bins.places, 0)
    ends[rows:, 0], ends[rows:, 1] = places.take(pairs[:, 0], axis=0), sensors.take(pairs[:, 1], axis=0)
    chords = ends[:, 1] - ends[:, 0]
    metres = np.maximum(np.sqrt(np.einsum("ij,ij->i", chords, chords)), 1e-6).astype(float)

    spacing = 2 * NODE_SPACING * site.range
    centres = _busiest_cells(sources, chords[:rows] / metres[:rows, None], pick_information, spacing)
    x, y, z = chords.T / metres
    others = [ellipsoid.time_inside(ends, metres) for ellipsoid in ellipsoids]
    others += [metres * each for each in (x**0, x * x - z * z, y * y - z * z, x * y, x * z, y * z)]
    lengths = np.empty((len(ends), len(centres) + len(others)), dtype=np.float32)
    basis_integrals(ends, centres, BASIS_WIDTH * spacing, lengths)
    lengths[:, len(centres) :] = np.array(others, dtype=np.float32).T
    delays = np.zeros((rows, lengths.shape[1] + 6), dtype=np.float32)
    subtract_kriged(lengths, columns, picks.kriging_weights, picks.travel / metres[:rows], delays)
    s_picks = np.flatnonzero(window.phase)
    delays[s_picks, -6:], delays[s_picks, -12:-6] = delays[s_picks, -12:-6], 0
    project(window.starts, picks.basis, picks.weights, delays)

    rock = STATIC_SCALE * site.settings.prior.std * np.sqrt(station_terms.heterogeneity)
    stds = np.repeat([rock, STATIC_STD], [len(centres), len(ellipsoids)])
    places = np.vstack([centres, *(ellipsoid.centre for ellipsoid in ellipsoids)])
    damaged = beside_voids(site, places, site.layout.excavations)
    stds[damaged] *= DAMAGE_STD / STATIC_STD
    return Columns(delays, np.concatenate([stds, np.full(12, STATIC_STD)]) ** 2)


def is_mined(site: Site, places: Floats) -> Mask:
    """Whether the grid node nearest to each of (n, 3) local places lies in a declared void or fill."""
    grid = site.layout.grid
    return np.isin(np.ravel_multi_index(tuple(grid.nearest(places).T), grid.shape), site.solid_nodes)


def outline_terms(
    site: Site, lattice: Lattice, window: Window, nodes: Indices, template: Ellipsoid, time_function: Floats
) -> list[Columns]:
    """The errors in the outlines of declared voids, at those of the `nodes` that touch one, if any does.

    A void is never quite where the tables have it. Where they have too much of it, or its cracked wall was
    fitted too slow, rays come early, as they would through stressed rock. So each such node may step with a
    rise. `time_function` has each pick's share of that step. The nodes nearest to the `template` come first.
    """
    nodes = nodes[metres_to(site.layout.excavations, lattice.positions(nodes)) <= lattice.spacing / 2]
    if not len(nodes):
        return []
    nearest = np.argsort(template.scaled_distance(lattice.positions(nodes)), kind="stable")
    nodes = nodes[nearest[: BASIS_FUNCTIONS[0]]]
    delays = sensitivities(window.picks.paths, window.picks.travel * time_function, lattice, nodes).toarray()
    return [Columns(window.replay(delays)[0], np.full(len(nodes), DAMAGE_STD**2))]


def _busiest_cells(sources: Floats, directions: Floats, pick_information: Floats, spacing: float) -> Floats:
    """The centres of the cells in which most information lies, within a few cells of the sources."""
    rays = np.flatnonzero(pick_information > 0.1 * pick_information.mean())
    steps = np.arange(5)
    points = sources[rays, None] + spacing * steps[:, None] * directions[rays, None]
    cells = np.rint(points / spacing).astype(np.int64).reshape(-1, 3)
    low = cells.min(axis=0, initial=0)
    shape = tuple(cells.max(axis=0, initial=0) - low + 1)
    weights = np.outer(pick_information[rays], 1 / (1 + steps)).ravel()
    totals = np.bincount(np.ravel_multi_index(tuple((cells - low).T), shape), weights, minlength=1)
    best = np.argsort(-totals, kind="stable")[: min(BASIS_FUNCTIONS[1], np.count_nonzero(totals))]
    return spacing * (np.column_stack(np.unravel_index(best, shape)) + low)


def suspects(window: Window, time_function: Floats) -> Indices:
    """The sensors whose mean residual is most significant. `time_function` weights each pick by an onset."""
    weights = window.picks.weights * time_function
    sums, totals = (np.bincount(window.sensor, each) for each in (weights * window.picks.residual, weights))
    order = np.argsort(-(sums**2) / np.maximum(totals, 1e-30), kind="stable")
    return order[: min(CLOCK_TERMS, np.count_nonzero(totals))]


def clock_terms(window: Window, sensors: Indices, seconds: Floats) -> Floats:
    """A column for each of these sensors, which has `seconds` at its own picks and zero at the others."""
    columns = np.full(window.sensor.max() + 1, -1)
    columns[sensors] = np.arange(len(sensors))
    rows = np.flatnonzero(columns[window.sensor] >= 0)
    delays = np.zeros((len(seconds), len(sensors)), dtype=np.float32)
    delays[rows, columns[window.sensor[rows]]] = seconds[rows]
    return delays


def root_weights(window: Window, overdispersion: float) -> Floats:
    """The factors that standardise the picks' residuals."""
    return np.sqrt(window.picks.weights / overdispersion).astype(np.float32)


def normal_equations(standardised: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The information matrix and the score, from columns and a target that have been standardised."""
    return (standardised.T @ standardised).astype(float), (target.astype(np.float32) @ standardised).astype(
        float
    )


class Marginal:
    """A window's linear model with its static terms integrated out, by the Schur complement."""

    def __init__(
        self, window: Window, static: list[Columns], residual: Floats, overdispersion: float
    ) -> None:
        self._root = root_weights(window, overdispersion)
        self._static, self._residual = np.hstack([each.values for each in static]), residual * self._root
        self._static *= self._root[:, None]
        information, self._score = normal_equations(self._static, self._residual)
        self._information = information + np.diag(1 / np.concatenate([each.variances for each in static]))

    def normal_equations(self, columns: Floats) -> tuple[Floats, Floats]:
        """The information matrix and the score of further terms."""
        columns = columns * self._root[:, None]
        information, score = normal_equations(columns, self._residual)
        across = (self._static.T @ columns).astype(float)
        coefficients = np.linalg.solve(self._information, across)
        return information - across.T @ coefficients, score - self._score @ coefficients
