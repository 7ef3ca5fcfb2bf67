"""From an event's picks to what the filter needs: a location, residuals and rays.

This step reads only the tables, so any worker can do it, and doing it again gives the same answer.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stopewatch.events import Event, first_arrival, to_microseconds
from stopewatch.grid import Array
from stopewatch.location.gauss_newton import locate
from stopewatch.location.robust import MAD_TO_SIGMA
from stopewatch.mine.site import Layout
from stopewatch.traveltime.rays import predict, trace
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
_INCOHERENT = 0.25  # residuals this large a share of the travel times' own spread come from no one source


@dataclass(frozen=True)
class Hypocentre:
    position: Array  # local metres
    time: int  # microseconds since 1970
    covariance: Array  # 3 by 3, square metres


@dataclass(frozen=True)
class Rays:
    """A row for each pick that has a ray. Times are in seconds."""

    pick: Array  # its place in the event
    sensor: Array
    phase: Array  # 0 for P, 1 for S
    sigma: Array
    observed: Array  # arrival less origin time
    jacobian: Array  # a column for each unknown of the source: time, x, y, z; time alone; or none
    paths: Array  # (rays, corners, 3), from the source to the sensor
    pointers: Array  # with `nodes` and `seconds`, a CSR matrix: the reference model's time at each node
    nodes: Array
    seconds: Array


@dataclass(frozen=True)
class Observation:
    id: str
    dispositions: list[Disposition]
    reason: str | None = None  # why the filter must not use it
    hypocentre: Hypocentre | None = None
    rays: Rays | None = None
    counted: bool = False  # an earlier revision is already in the model


def observe(event: Event, tables: Tables) -> Observation:
    barred = _out_of_service(event, tables.layout)
    found = _observe(event, tables, barred)
    if found.hypocentre and (stale := _before_excavations(event, found.hypocentre, tables.layout)):
        again = _observe(event, tables, stale | barred)
        return replace(again, hypocentre=again.hypocentre or found.hypocentre)
    return found


def _observe(event: Event, tables: Tables, barred: dict[str, Disposition]) -> Observation:
    layout = tables.layout
    dispositions, picks, which = _sort_picks(event, layout, barred)
    unknowns = 4 if event.source is None else int(event.source.time is None)
    if reason := _too_few(which, unknowns, layout):
        return Observation(event.id, dispositions, reason)

    zero = first_arrival(event) or 0
    times, sigmas = measurements(event, layout, picks, which)
    if event.source is None:
        found, origin = locate(tables, which, times, sigmas)
    else:
        found = layout.grid.to_local([event.source.x, event.source.y, event.source.z])
    # A source on the grid's face is found outside it half the time, so a cell's grace is given.
    inside = layout.grid.contains(found, margin=layout.grid.spacing if unknowns == 4 else 1e-6)
    position = np.clip(found, 0, layout.grid.extent) if inside else found
    travel, jacobian = predict(tables.slowness, layout.grid.spacing, layout.sensors, which, position)
    if event.source is not None:
        fired = event.source.time
        origin = (to_microseconds(fired) - zero) / 1e6 if fired else float(np.median(times - travel))
    origin = round(origin, 6)
    residuals, jacobian = times - origin - travel, np.ascontiguousarray(jacobian[:, :unknowns])

    if reason := _incoherent(residuals, travel, sigmas, unknowns):
        return Observation(event.id, dispositions, reason)
    hypocentre = Hypocentre(position, zero + round(origin * 1e6), _covariance(jacobian, residuals, sigmas))
    if not inside:
        return Observation(event.id, dispositions, "the source lies outside the grid", hypocentre)

    lattice = layout.lattice
    pointers, nodes, seconds, paths = trace(
        tables.slowness, layout.grid.spacing, layout.sensors, which, position, lattice.spacing, lattice.shape
    )
    seconds *= np.exp(tables.logs[np.repeat(which % 2, np.diff(pointers)), nodes])
    kept = np.diff(pointers) > 0
    for lost in picks[~kept]:
        dispositions[lost] = "ray_failed"
    observation = Observation(event.id, dispositions, _too_few(which[kept], unknowns, layout), hypocentre)
    columns = (picks, which // 2, which % 2, sigmas, times - origin, jacobian, paths)
    rows = [column[kept] for column in columns] + [np.unique(pointers), nodes, seconds]
    return observation if observation.reason else replace(observation, rays=Rays(*rows))


def usable_picks(event: Event, layout: Layout) -> tuple[Array, Array]:
    """The places in the event, and the tables, of the picks of sensors that were in service."""
    return _sort_picks(event, layout, _out_of_service(event, layout))[1:]


def measurements(event: Event, layout: Layout, picks: Array, which: Array) -> tuple[Array, Array]:
    """Seconds from the event's first arrival, less the site's stated delays, and their errors."""
    zero = first_arrival(event) or 0
    times = np.array([(to_microseconds(event.picks[n].time) - zero) / 1e6 for n in picks])
    times -= [layout.delays.get(layout.sensor_ids[table // 2], (0.0, 0.0))[table % 2] for table in which]
    return times, np.array([event.picks[n].sigma or layout.pick_sigma for n in picks])


def picks_needed(unknowns: int, layout: Layout) -> int:
    return layout.minimum_picks if unknowns == 4 else unknowns + 1


def location_covariance(information: Array) -> Array:
    """The spatial block of the inverse; zero for a surveyed source, and huge where nothing constrains it."""
    if len(information) < 4:
        return np.zeros((3, 3))
    covariance = np.linalg.inv(information + np.diag([1e-6, 1e-10, 1e-10, 1e-10]))[1:, 1:]
    return (covariance + covariance.T) / 2


def _out_of_service(event: Event, layout: Layout) -> dict[str, Disposition]:
    """Sensors that, at the event's time, were retired or not yet where they are now."""
    time = (first_arrival(event) or 0) / 1e6 if layout.placed or layout.retired else 0
    early: dict[str, Disposition] = {
        name: "predates_change" for name, since in layout.placed.items() if time < since
    }
    return early | {name: "retired_sensor" for name, since in layout.retired.items() if time >= since}


def _before_excavations(event: Event, source: Hypocentre, layout: Layout) -> dict[str, Disposition]:
    """Sensors whose line to a late event crosses a solid that the tables have, and the event did not."""
    crossed = np.zeros(len(layout.sensors), dtype=bool)
    for box in layout.excavations:
        if source.time / 1e6 < box.time and (first_arrival(event) or 0) / 1e6 < box.time:
            chords = layout.sensors - source.position
            ends = (np.array([box.low, box.high]) - source.position)[:, None] / np.where(
                chords == 0, 1e-9, chords
            )
            crossed |= np.maximum(ends.min(axis=0).max(axis=1), 0) <= np.minimum(
                ends.max(axis=0).min(axis=1), 1
            )
    return {layout.sensor_ids[sensor]: "predates_change" for sensor in np.flatnonzero(crossed)}


def _sort_picks(
    event: Event, layout: Layout, barred: dict[str, Disposition]
) -> tuple[list[Disposition], Array, Array]:
    """Dispositions so far, the usable picks, and their tables. Of repeated picks the earliest is kept."""
    numbers = {name: number for number, name in enumerate(layout.sensor_ids)}
    dispositions: list[Disposition] = ["unknown_sensor"] * len(event.picks)
    chosen: dict[int, int] = {}
    for place, pick in sorted(enumerate(event.picks), key=lambda item: item[1].time):
        if pick.sensor in barred:
            dispositions[place] = barred[pick.sensor]
        elif pick.sensor in numbers:
            first = chosen.setdefault(2 * numbers[pick.sensor] + (pick.phase == "S"), place)
            dispositions[place] = "not_used" if first == place else "duplicate"
    which = sorted(chosen)
    return dispositions, np.array([chosen[table] for table in which], dtype=int), np.array(which, dtype=int)


def _too_few(which: Array, unknowns: int, layout: Layout) -> str | None:
    needed, sensors = picks_needed(unknowns, layout), len(np.unique(which // 2))
    if len(which) < needed:
        return f"too few picks: {len(which)} usable from known sensors, and {needed} are needed"
    if sensors < unknowns:
        return f"too few sensors: {sensors}, and {unknowns} are needed"
    return None


def _incoherent(residuals: Array, travel: Array, sigmas: Array, unknowns: int) -> str | None:
    scatter = MAD_TO_SIGMA * np.median(np.abs(residuals)) * np.sqrt(len(travel) / (len(travel) - unknowns))
    spread = np.std(travel) if unknowns else np.mean(travel)
    if scatter <= max(_INCOHERENT * spread, 3 * np.median(sigmas)):
        return None
    return f"the picks do not fit one source: their residuals scatter by {scatter * 1e3:.1f} ms"


def _covariance(jacobian: Array, residuals: Array, sigmas: Array) -> Array:
    """A first covariance, from the picks alone. The filter replaces it with one that knows the model's."""
    scale = max(1.0, MAD_TO_SIGMA * float(np.median(np.abs(residuals / sigmas))))
    weights = 1 / ((scale * sigmas) ** 2 + (residuals / 2.4) ** 2)
    return location_covariance(jacobian.T @ (weights[:, None] * jacobian))
