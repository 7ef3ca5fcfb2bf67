"""The iterations: solve the tables, locate, trace, and step (Mercier and others, on block caves)."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.geostatistics.prior import station_std
from stopewatch.grid import Array, Lattice
from stopewatch.location.observation import Observation, Rays, observe
from stopewatch.mine.site import Layout, Site
from stopewatch.threads import cores
from stopewatch.tomography.system import Linearised, Prior, Refit, Solutions, Unknowns
from stopewatch.traveltime.tables import Tables, perturbed, solve_table

STRENGTHS = 10.0 ** np.arange(6, -3.1, -0.25)
_CELLS = 45  # along the longest side, unless a spacing is given
_HELD_OUT, _SPARE = (
    0.15,
    4,
)  # the share of picks kept out, and the picks that an event keeps beyond its unknowns
_STEP, _LONGEST_STEP = 0.6, 0.25
_SETBACKS = 2
_FLOOR = np.log(0.04)  # air, in rock
_CHECKER = 0.05


@dataclass(frozen=True)
class TradeOff:
    """For each of STRENGTHS: the model's norm, and the fitted and held-out picks' misfits in seconds."""

    norm: Array
    fitted: Array
    held_out: Array
    chosen: float


@dataclass(frozen=True)
class Tomogram:
    layout: Layout  # its lattice is the inversion's
    velocity: Array  # (2, nx, ny, nz), in local order
    delays: Array  # (sensors, 2)
    observations: list[Observation]  # of every event, in the final model
    misfits: list[float]  # before each iteration and after the last, seconds
    trade_off: TradeOff
    coverage: Array  # on the lattice: the rays that pass each node
    checkerboard: Array  # (2, lattice nodes): a pattern, and what the same inversion makes of it


def invert(
    site: Site, events: list[Event], iterations: int, spacing: float | None, progress: Callable[[str], None]
) -> Tomogram:
    grid = site.layout.grid
    lattice = grid.covering(spacing or max(grid.spacing, float(grid.extent.max()) / _CELLS))
    layout, rng = replace(site.layout, lattice=lattice), np.random.default_rng(site.settings.ensemble.seed)
    state = Unknowns(np.zeros((2, lattice.size), dtype=np.float32), np.zeros(2 * len(layout.sensors)))
    lots, misfits = [rng.random(len(event.picks)) for event in events], []
    best, setbacks = np.inf, 0
    for iteration in range(iterations + 1):
        velocity, observations = _locate_all(site, layout, state, events)
        system = _linearise(observations, state, layout)
        weights = _robust_weights(system)
        misfits.append(_misfit(Refit(system, weights)(system.residual), weights))
        progress(
            f"iteration {iteration} of {iterations}: {len(system.starts)} "
            f"events, misfit {misfits[-1] * 1e3:.3f} ms"
        )
        if iteration == iterations:
            break
        # The prior and its strength adapt while that helps the held-out picks. Then every pick is used.
        choosing = iteration == 0 or (setbacks < _SETBACKS and iteration < 0.8 * iterations)
        held = _held_out(observations, lots) & choosing
        refit, data = Refit(system, weights * ~held), system.residual + system.forward(state)
        if choosing:
            trial = Prior(lattice, station_std(site), state.logs[0] if iteration else None)
            solutions = Solutions(system, trial, refit, data)
            tried = _choose(solutions, refit, weights, held)
            setbacks = setbacks + 1 if tried.held_out.min() > 0.99 * best else 0
            if not setbacks:
                best, prior, trade_off = tried.held_out.min(), trial, tried
        if setbacks or not choosing:
            solutions = Solutions(system, prior, refit, data)
        state = state.toward(solutions.model(trade_off.chosen), _STEP, _LONGEST_STEP)
        state.logs = np.clip(state.logs, _FLOOR, np.log(3))
        state.logs[1] = np.minimum(
            state.logs[1], state.logs[0] + 0.9 * np.log(site.velocity[0] / site.velocity[1]).min()
        )

    coverage = np.bincount(system.seconds.indices % lattice.size, minlength=lattice.size)
    test = _checkerboard(
        system, weights, Prior(lattice, station_std(site), None), lattice, trade_off.chosen, misfits[-1], rng
    )
    return Tomogram(
        layout, velocity, state.delays.reshape(-1, 2), observations, misfits, trade_off, coverage, test
    )


def _locate_all(
    site: Site, layout: Layout, state: Unknowns, events: list[Event]
) -> tuple[Array, list[Observation]]:
    velocity = np.stack([perturbed(*pair, layout) for pair in zip(site.velocity, state.logs, strict=True)])
    picked = {(pick.sensor, pick.phase) for event in events for pick in event.picks}

    def table(number: int) -> Array:
        if (layout.sensor_ids[number // 2], "PS"[number % 2]) not in picked:
            return unused
        return solve_table(velocity[number % 2], layout.grid.spacing, layout.sensors[number // 2])

    unused = np.zeros(layout.grid.shape, dtype=np.float32)
    with ThreadPoolExecutor(cores()) as threads:
        solved = list(threads.map(table, range(2 * len(layout.sensors))))
        # With no logs, rays give their time in the present model and not in the reference.
        tables = Tables.of(
            replace(layout, delays=total_delays(layout, state.delays)), solved, np.zeros_like(state.logs)
        )
        return velocity, list(threads.map(partial(observe, tables=tables), events))


def total_delays(layout: Layout, found: Array) -> dict[str, tuple[float, float]]:
    """The site's stated station terms plus those that the inversion has found."""
    pairs = zip(layout.sensor_ids, found.reshape(-1, 2), strict=True)
    return {name: tuple((own + layout.delays.get(name, (0.0, 0.0))).tolist()) for name, own in pairs}


def _linearise(observations: list[Observation], state: Unknowns, layout: Layout) -> Linearised:
    rays: list[Rays] = [each.rays for each in observations if each.rays]
    if len(rays) < 10:
        why = next((f"; for instance, {each.reason}" for each in observations if each.reason), "")
        raise StopewatchError(f"only {len(rays)} events could be located, and tomography needs many{why}")
    size, lengths = layout.lattice.size, np.concatenate([np.diff(each.pointers) for each in rays])
    which = np.concatenate([2 * each.sensor + each.phase for each in rays])
    nodes = np.concatenate([each.nodes for each in rays]) + np.repeat(
        (size * (which % 2)).astype(np.int32), lengths
    )
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32 if len(nodes) < 2**31 else np.int64)
    seconds = sparse.csr_array(
        (np.concatenate([each.seconds for each in rays]), nodes, pointers), (len(which), 2 * size)
    )
    residual = np.concatenate([each.observed for each in rays]) - seconds.sum(axis=1)
    jacobian = np.vstack([np.pad(each.jacobian, [(0, 0), (0, 4 - each.jacobian.shape[1])]) for each in rays])
    starts = np.cumsum([0] + [len(each.pick) for each in rays[:-1]])
    return Linearised(
        seconds,
        which,
        starts,
        jacobian,
        residual,
        np.concatenate([each.sigma for each in rays]),
        len(state.delays),
    )


def _robust_weights(system: Linearised) -> Array:
    """The scale is taken far out, because the few rays that a cave delays are signal and not outliers."""
    scores = system.residual / system.sigma
    scale = max(1.0, float(np.percentile(np.abs(scores), 90)) / 1.645)
    return 1 / (system.sigma**2 * (1 + (scores / (4 * scale)) ** 2) ** 2)


def _misfit(residual: Array, weights: Array) -> float:
    return float(np.sqrt(np.average(residual**2, weights=weights)))


def _held_out(observations: list[Observation], lots: list[Array]) -> Array:
    """The same picks in every iteration, and never so many that their event is left loose."""
    held = []
    for observation, lot in zip(observations, lots, strict=True):
        if rays := observation.rays:
            own = lot[rays.pick]
            held.append(
                (own < _HELD_OUT) & (own.argsort().argsort() < len(own) - rays.jacobian.shape[1] - _SPARE)
            )
    return np.concatenate(held)


def _choose(solutions: Solutions, refit: Refit, weights: Array, held: Array) -> TradeOff:
    if held.sum() < 10:
        raise StopewatchError(
            "too few picks can be held out to choose the regularisation: events need nine or more"
        )
    residuals = [solutions.residual(strength) for strength in STRENGTHS]
    # A held-out pick is predicted through its event's location, whose own error counts too.
    trust = 1 / (1 / weights + refit.fitted_variance)
    held_out = np.array([_misfit(residual[held], trust[held]) for residual in residuals])
    fitted = np.array([_misfit(residual, refit.weights) for residual in residuals])
    chosen = STRENGTHS[np.argmax(held_out <= 1.002 * held_out.min())]  # of equals, the smoothest
    return TradeOff(
        np.array([solutions.norm(strength) for strength in STRENGTHS]), fitted, held_out, float(chosen)
    )


def _checkerboard(
    system: Linearised,
    weights: Array,
    prior: Prior,
    lattice: Lattice,
    strength: float,
    noise: float,
    rng: np.random.Generator,
) -> Array:
    """Along the final rays, with noise as large as the final misfit, and with sources free to move."""
    waves = np.sin(np.pi * lattice.positions(np.arange(lattice.size)) / (lattice.extent.max() / 5))
    pattern = _CHECKER * waves.prod(axis=1)
    data = system.forward(Unknowns(np.stack([pattern, pattern]), np.zeros(system.tables)))
    data = data + noise * rng.standard_normal(len(data))
    return np.stack([pattern, Solutions(system, prior, Refit(system, weights), data).model(strength).logs[0]])
