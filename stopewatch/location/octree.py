"""An event's location density, and what is reported of it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammaincinv

from stopewatch.events import Event, first_arrival
from stopewatch.grid import Array
from stopewatch.location import octree_kernels
from stopewatch.location.observation import measurements, usable_picks
from stopewatch.settings.site_file import Likelihood
from stopewatch.traveltime.rays import predict
from stopewatch.traveltime.tables import Tables

Flag = Literal["on_boundary", "several_modes", "not_converged", "poor_fit"]
_FIRST_CELLS, _SCATTER = 200, 400
_CELLS = (3500, 20_000)  # the second, if the first does not converge
_MODE_DEPTH, _MODE_SHARE = (
    4.0,
    0.05,
)  # a mode is an island within e^-4 of the peak that holds 5 % of the whole
_COARSEST = 0.02  # the probability that one cell may hold in a converged search
_POOR = 3.0  # median residual, in its standard errors


@dataclass(frozen=True)
class Options:
    likelihood: Likelihood = "edt"
    model_error: float = 0.01  # a share of the travel time
    angle_sigma: float = 10.0  # degrees
    delays: list[float] | None = None  # station terms, by table
    barred: list[int] | None = None
    scales: list[float] | None = None  # on the errors of P and of S picks


@dataclass(frozen=True)
class Density:
    """In local coordinates."""

    best: Array
    time: int  # origin time at the best point, microseconds since 1970
    expectation: Array
    covariance: Array
    volume: float  # the integral of the density over its peak, cubic metres
    scatter: Array
    flags: list[Flag]
    picks: Array  # places in the event of the picks that were used
    travel: Array  # their travel times from the best point
    residual: Array
    sigma: Array
    cells: int


@dataclass(frozen=True)
class Problem:
    """An event and its medium, as the kernels take them."""

    medium: tuple
    data: tuple
    picks: Array
    zero: int

    @classmethod
    def of(cls, event: Event, tables: Tables, options: Options) -> "Problem":
        layout = tables.layout
        picks, which = usable_picks(event, layout)
        sound = ~np.isin(which // 2, options.barred or [])
        picks, which, zero = picks[sound], which[sound], first_arrival(event) or 0
        chosen = [event.picks[n] for n in picks]
        times, sigmas = measurements(event, layout, picks, which)
        if options.scales:
            sigmas *= np.array(options.scales)[which % 2]
        if options.delays:
            times -= np.array(options.delays)[which]
        azimuth, dip = np.radians([[pick.azimuth or 0, pick.dip or 0] for pick in chosen]).reshape(-1, 2).T
        directions = np.column_stack(
            [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), -np.sin(dip)]
        )
        angles = np.radians([0.0 if pick.azimuth is None else options.angle_sigma for pick in chosen])
        medium = tables.slowness, layout.grid.spacing, layout.sensors, float(options.model_error)
        return cls(medium, (which, times, sigmas**2, directions, angles**2), picks, zero)


def locate_fully(event: Event, tables: Tables, options: Options) -> Density | str:
    """The density over the whole grid, or why there is none."""
    if event.source:
        return "it is a surveyed blast, whose place is known"
    problem, extent = Problem.of(event, tables, options), tables.layout.grid.extent
    which, times, variances, _, angles = problem.data
    if len(which) < 2 or len(which) + 2 * np.count_nonzero(angles) < 4:
        return f"too few picks: {len(which)} usable, and 4 are needed, a direction counting for two more"
    counts = np.maximum(np.rint(extent / np.cbrt(extent.prod() / _FIRST_CELLS)), 1).astype(int)
    sides = extent / counts
    first = np.ascontiguousarray((np.indices(counts).reshape(3, -1).T + 0.5) * sides)
    edt = options.likelihood == "edt"
    for cells in _CELLS:
        centres, depths, logs = octree_kernels.search(
            problem.medium, problem.data, edt, first, sides, cells + len(first)
        )
        sizes, relative = 0.5**depths, np.exp(logs - logs.max())
        volumes = relative * sides.prod() * sizes**3
        shares, best = volumes / volumes.sum(), centres[np.argmax(logs)]
        if shares.max() <= _COARSEST:
            break
    offsets = centres - (expectation := shares @ centres)
    covariance = offsets.T @ (shares[:, None] * offsets) + np.diag(sides**2) * (shares @ sizes**2) / 12
    rng = np.random.default_rng(0)
    drawn = rng.choice(len(shares), _SCATTER, p=shares)
    scatter = centres[drawn] + (rng.random((_SCATTER, 3)) - 0.5) * sides * sizes[drawn, None]

    travel = predict(tables.slowness, tables.layout.grid.spacing, tables.layout.sensors, which, best)[0]
    sigma = np.sqrt(variances + (options.model_error * travel) ** 2)
    origin = _origin_time(times - travel, sigma, robust=edt)
    residual = times - travel - origin

    high = relative > np.exp(-_MODE_DEPTH)
    modes = np.bincount(octree_kernels.islands(centres[high] / sides, sizes[high]), shares[high])
    at_face = (np.minimum(centres, extent - centres) < 0.51 * sides * sizes[:, None]).any(axis=1)
    doubts: dict[Flag, bool] = {
        "on_boundary": relative[at_face].max() > 0.1,
        "several_modes": int(np.count_nonzero(modes > _MODE_SHARE)) > 1,
        "not_converged": shares.max() > _COARSEST,
        "poor_fit": bool(np.median(np.abs(residual / sigma)) > _POOR),
    }
    flags, time = [flag for flag, raised in doubts.items() if raised], problem.zero + round(origin * 1e6)
    fit = problem.picks, travel, residual, sigma
    return Density(
        best, time, expectation, covariance, float(volumes.sum()), scatter, flags, *fit, len(shares)
    )


def _origin_time(origins: Array, sigma: Array, *, robust: bool) -> float:
    weights = sigma**-2.0
    if robust:
        weights *= np.exp(-np.minimum(((origins - np.median(origins)) / sigma) ** 2 / 10, 500))
    return float(np.average(origins, weights=weights))


def ellipsoid(covariance: Array, confidence: float) -> tuple[Array, Array]:
    """Half-lengths, longest first, and their directions as rows."""
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(2 * gammaincinv(1.5, confidence) * np.maximum(values[::-1], 0)), vectors.T[::-1]
