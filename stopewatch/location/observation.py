"""From an event's picks to what the filter needs: a location, residuals and rays.

This step reads only the tables, so any worker can do it, and doing it again gives the same answer.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.events import Event, first_arrival, to_microseconds
from stopewatch.grid import Lattice
from stopewatch.location.flags import POOR_FIT, Flag, covariance_of_modes, near_boundary
from stopewatch.location.gauss_newton import Fit, locate
from stopewatch.location.robust import CAUCHY, MAD_TO_SIGMA, OUTLIER, median
from stopewatch.mine.site import Layout
from stopewatch.traveltime.rays import trace
from stopewatch.traveltime.tables import Tables

Disposition = Literal[
    "used",
    "outlier",
    "unknown_sensor",
    "retired_sensor",
    "duplicate",
    "ray_failed",
    "barred_sensor",
    "predates_change",
    "not_used",
]
OUTSIDE_GRID = "the source lies outside the grid"
# Picks fit no single source if the robust standard deviation of their residuals exceeds all three limits.
_MOVEOUT_FRACTION = 0.25  # This multiplies the standard deviation of the travel times.
_TRAVEL_FRACTION = 0.15  # This multiplies their median. A starting model is seldom further off.
_PICK_ERRORS = 3.0  # This multiplies the median standard deviation of the picks.
# A firing time that is off by more than this many pick errors is ignored, and is fitted from the picks.
_FIRING_BLUNDER = 30.0
_MODEL_ERROR = 0.01  # A fit may be off by this fraction of a travel time without being flagged as poor.


@dataclass(frozen=True)
class Hypocentre:
    """A located source.

    `position` is (3,) in local metres, `covariance` is (3, 3) in square metres, and `microseconds` is the
    origin time since 1970.
    """

    position: Floats
    microseconds: int
    covariance: Floats
    flags: list[Flag] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return self.microseconds / 1e6


@dataclass(frozen=True, kw_only=True)
class Rays:
    """One event's rays and derivatives, with a row for each pick that has a ray. Times are in seconds."""

    pick: Indices  # This is the pick's index in the event.
    sensor: Indices
    phase: Indices  # P is 0 and S is 1.
    sigma: Floats  # This is the pick's stated standard deviation, or else the site's.
    stated: Mask  # This is true where the pick states its own standard deviation.
    observed: Floats  # This is the arrival time less the origin time.
    jacobian: Floats  # The columns are the source's unknowns: (t0, x, y, z), or t0 alone, or none.
    fixed_travel: Floats  # This is the travel time in the fixed tables, which are never renewed.
    fixed_slope: Floats  # This is its (rays, 3) gradient at the source, in seconds per metre.
    paths: Floats  # These are (rays, corners, 3) local metres, from the source to the sensor.
    # The last three fields are the sensitivity kernel, a CSR matrix of (rays, lattice nodes). An entry is the
    # time that the ray spends at the node in the isotropic reference model.
    pointers: Indices
    nodes: Indices
    seconds: Floats

    @cached_property
    def table(self) -> Indices:
        """Each ray's station-phase index, which is also the number of its travel-time table."""
        return 2 * self.sensor + self.phase

    @cached_property
    def chords(self) -> Floats:
        """The (rays, 3) vectors from the source to each sensor, in metres."""
        return (self.paths[:, -1] - self.paths[:, 0]).astype(float)


@dataclass(frozen=True)
class Observation:
    """An event as the filter takes it. `dispositions` has an entry for each pick, in the event's order."""

    id: str
    dispositions: list[Disposition]
    reason: str | None = None  # If this is set, it says why the filter must not use the event.
    hypocentre: Hypocentre | None = None
    rays: Rays | None = None
    # If this is true, it is only located, as when a revision or a twin is in the model.
    counted: bool = False
    magnitude: float | None = None
    firing_sigma: float | None = None  # This is the firing time's stated standard deviation, in seconds.
    mode_covariance: Floats | None = None  # Secondary modes add this (3, 3) term to its covariance.


def observe(event: Event, tables: Tables) -> Observation:
    """Locate an event in the tables, and trace its rays. An event that cannot be used gets a `reason`."""
    excluded = _out_of_service(event, tables.layout)
    found = _observe(event, tables, excluded)
    if found.hypocentre and (stale := _before_excavations(event, found.hypocentre, tables.layout)):
        again = _observe(event, tables, stale | excluded)
        return replace(again, hypocentre=again.hypocentre or found.hypocentre)
    return found


def _observe(event: Event, tables: Tables, excluded: dict[str, Disposition]) -> Observation:
    layout, grid, known = tables.layout, tables.layout.grid, event.source
    dispositions, picks, table_numbers = _sort_picks(event, layout, excluded)
    unknowns = 4 if known is None else int(known.time is None)
    if reason := _too_few(table_numbers, unknowns, layout):
        return Observation(event.id, dispositions, reason)

    zero = first_arrival(event) or 0
    times, sigmas = measurements(event, layout, picks, table_numbers)
    if known is None:
        fit = locate(tables, table_numbers, times, sigmas)
    else:
        fit = Fit(grid.to_local([known.x, known.y, known.z]), 0.0, secondary_modes=[], ring=None)
    # A source on the grid's face is found outside it half the time, so it may lie one cell outside.
    inside = grid.contains(fit.position, margin=grid.spacing if unknowns == 4 else 1e-6)
    position, origin = np.clip(fit.position, 0, grid.extent) if inside else fit.position, fit.origin_seconds
    travel, jacobian = tables.predict(table_numbers, position)
    if known is not None:
        origin = (to_microseconds(known.time) - zero) / 1e6 if known.time else float(median(times - travel))
    origin = round(origin, 6)
    residuals, jacobian = times - origin - travel, np.ascontiguousarray(jacobian[:, :unknowns])

    covariance = _covariance(jacobian, residuals, sigmas, grid)
    timed = known is not None and known.time is not None
    offset = float(median(residuals)) * timed  # This is the firing time's error, which the filter weighs.
    reason = _incoherent(residuals - offset, travel, sigmas, unknowns)
    if (
        known
        and timed
        and (reason or abs(offset) > max(_FIRING_BLUNDER * layout.pick_sigma, OUTLIER * (known.sigma or 0)))
    ):
        untimed = event.model_copy(update={"source": known.model_copy(update={"time": None})})
        if (again := _observe(untimed, tables, excluded)).rays:
            return again
    conditions: dict[Flag, bool] = {
        "on_boundary": known is None and near_boundary(position, covariance * (fit.ring is None), grid),
        "several_modes": bool(fit.secondary_modes),
        "open_azimuth": fit.ring is not None,
        "poor_fit": bool(
            reason or median(np.abs(residuals - offset) / np.hypot(sigmas, _MODEL_ERROR * travel)) > POOR_FIT
        ),
    }
    mode_covariance = covariance_of_modes(position, fit.secondary_modes, fit.ring)
    flags = [flag for flag, raised in conditions.items() if raised]
    hypocentre = Hypocentre(position, zero + round(origin * 1e6), covariance + mode_covariance, flags)
    if reason or not inside:
        return Observation(event.id, dispositions, reason or OUTSIDE_GRID, hypocentre)

    pointers, nodes, seconds, paths = trace(
        tables.slowness,
        grid.spacing,
        layout.sensors,
        table_numbers,
        position,
        layout.lattice.spacing,
        layout.lattice.shape,
    )
    first_nodes = np.repeat(table_numbers % 2 * tables.logs.shape[1], np.diff(pointers))
    seconds *= np.exp(tables.logs.take(first_nodes + nodes))
    kept = np.diff(pointers) > 0
    for lost in picks[~kept]:
        dispositions[lost] = "ray_failed"
    if reason := _too_few(table_numbers[kept], unknowns, layout):
        return Observation(event.id, dispositions, reason, hypocentre)
    fixed_travel, fixed_jacobian = tables.predict_fixed(table_numbers[kept], position)
    rays = Rays(
        pick=picks[kept],
        sensor=table_numbers[kept] // 2,
        phase=table_numbers[kept] % 2,
        sigma=sigmas[kept],
        stated=np.array([event.picks[n].sigma is not None for n in picks[kept].tolist()]),
        observed=times[kept] - origin,
        jacobian=jacobian[kept],
        fixed_travel=fixed_travel,
        fixed_slope=fixed_jacobian[:, 1:].copy(),
        paths=paths[kept],
        pointers=np.unique(pointers),
        nodes=nodes,
        seconds=seconds,
    )
    return Observation(
        event.id,
        dispositions,
        hypocentre=hypocentre,
        rays=rays,
        magnitude=event.magnitude,
        firing_sigma=known.sigma if known else None,
        mode_covariance=mode_covariance,
    )


def usable_picks(event: Event, layout: Layout) -> tuple[Indices, Indices]:
    """Return the indices in the event, and the table numbers, of the picks of sensors in service."""
    return _sort_picks(event, layout, _out_of_service(event, layout))[1:]


def measurements(
    event: Event, layout: Layout, picks: Indices, table_numbers: Indices
) -> tuple[Floats, Floats]:
    """Return the picks' times and standard deviations, both (picks,) in seconds.

    The times count from `first_arrival`, and have the site's stated station terms taken off. `picks` and
    `table_numbers` are as `usable_picks` gives them.
    """
    zero = first_arrival(event) or 0
    chosen = [event.picks[n] for n in picks.tolist()]
    times = np.array([(to_microseconds(pick.time) - zero) / 1e6 for pick in chosen])
    times -= [
        layout.delays.get(layout.sensor_ids[table // 2], (0.0, 0.0))[table % 2]
        for table in table_numbers.tolist()
    ]
    return times, np.array([pick.sigma or layout.pick_sigma for pick in chosen])


def picks_needed(unknowns: int, layout: Layout) -> int:
    """Return the fewest picks that an event needs, if its source has that many unknowns."""
    return layout.minimum_picks if unknowns == 4 else unknowns + 1


def location_covariance(information: Floats, grid: Lattice) -> Floats:
    """Return the (3, 3) covariance of a hypocentre, in square metres, from the normal matrix J^T W J.

    It is zero for a surveyed source. A weak prior keeps its standard deviations within the grid's size.
    """
    if len(information) < 4:
        return np.zeros((3, 3))
    covariance = location_gain(information, grid)[:, 1:]
    return (covariance + covariance.T) / 2


def location_gain(information: Floats, grid: Lattice) -> Floats:
    """Return the (3, 4) rows for x, y and z of the inverse of the normal matrix, with the weak prior."""
    vague = 1 / float(grid.extent.max()) ** 2
    return np.linalg.inv(information + np.diag([1e-6, vague, vague, vague]))[1:]


def _out_of_service(event: Event, layout: Layout) -> dict[str, Disposition]:
    """Return the sensors that, at the event's time, were retired or not yet at their present position."""
    time = (first_arrival(event) or 0) / 1e6 if layout.placed or layout.retired else 0
    not_yet: dict[str, Disposition] = {
        name: "predates_change" for name, since in layout.placed.items() if time < since
    }
    return not_yet | {name: "retired_sensor" for name, since in layout.retired.items() if time >= since}


def _before_excavations(event: Event, source: Hypocentre, layout: Layout) -> dict[str, Disposition]:
    """Return the sensors whose straight ray crosses a solid that was excavated after the event."""
    crossed = np.zeros(len(layout.sensors), dtype=bool)
    for box in layout.excavations:
        if source.seconds < box.time and (first_arrival(event) or 0) / 1e6 < box.time:
            chords = layout.sensors - source.position
            ends = (np.array([box.low, box.high]) - source.position)[:, None] / np.where(
                chords == 0, 1e-9, chords
            )
            crossed |= np.maximum(ends.min(axis=0).max(axis=1), 0) <= np.minimum(
                ends.max(axis=0).min(axis=1), 1
            )
    return {layout.sensor_ids[sensor]: "predates_change" for sensor in np.flatnonzero(crossed)}


def _sort_picks(
    event: Event, layout: Layout, excluded: dict[str, Disposition]
) -> tuple[list[Disposition], Indices, Indices]:
    """Return the dispositions, the usable picks and their tables. Of duplicates, the earliest is kept."""
    numbers = {name: number for number, name in enumerate(layout.sensor_ids)}
    dispositions: list[Disposition] = ["unknown_sensor"] * len(event.picks)
    chosen: dict[int, int] = {}
    for place, pick in sorted(enumerate(event.picks), key=lambda item: item[1].time):
        if pick.sensor in excluded:
            dispositions[place] = excluded[pick.sensor]
        elif pick.sensor in numbers:
            first = chosen.setdefault(2 * numbers[pick.sensor] + (pick.phase == "S"), place)
            dispositions[place] = "not_used" if first == place else "duplicate"
    table_numbers = sorted(chosen)
    return (
        dispositions,
        np.array([chosen[table] for table in table_numbers], dtype=int),
        np.array(table_numbers, dtype=int),
    )


def _too_few(table_numbers: Indices, unknowns: int, layout: Layout) -> str | None:
    needed, sensors = picks_needed(unknowns, layout), len(np.unique(table_numbers // 2))
    if len(table_numbers) < needed:
        return f"too few picks: {len(table_numbers)} usable from known sensors, and {needed} are needed"
    if sensors < unknowns:
        return f"too few sensors: {sensors}, and {unknowns} are needed"
    return None


def _incoherent(residuals: Floats, travel: Floats, sigmas: Floats, unknowns: int) -> str | None:
    scatter = MAD_TO_SIGMA * median(np.abs(residuals)) * np.sqrt(len(travel) / (len(travel) - unknowns))
    allowed = (
        _MOVEOUT_FRACTION * np.std(travel),
        _TRAVEL_FRACTION * median(travel),
        _PICK_ERRORS * median(sigmas),
    )
    if scatter <= max(allowed):
        return None
    return f"the picks do not fit one source: their residuals scatter by {scatter * 1e3:.1f} ms"


def _covariance(jacobian: Floats, residuals: Floats, sigmas: Floats, grid: Lattice) -> Floats:
    """Return a first covariance from the picks alone. The filter later adds the model's uncertainty."""
    scale = max(1.0, MAD_TO_SIGMA * float(median(np.abs(residuals / sigmas))))
    weights = 1 / ((scale * sigmas) ** 2 + (residuals / CAUCHY) ** 2)
    return location_covariance(jacobian.T @ (weights[:, None] * jacobian), grid)
