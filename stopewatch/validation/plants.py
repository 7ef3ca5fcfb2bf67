"""A change that never happened, put into real picks, and what a branch of the monitor makes of it.

Picks are delayed as straight rays through a sphere would be, and keep their own errors and gaps. The geometry
is worked out here, and not by the kernels of the test for change, so that a fault in those cannot cancel.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.scan import detectable_radius
from stopewatch.events import Event
from stopewatch.findings import VelocityChange
from stopewatch.mine.site import Site
from stopewatch.monitor import Monitor
from stopewatch.validation.replay import Replay, centre_of, delayed, seconds_of

# A planted change is watched for so many events, or for so many times its deadline.
_LEAST_WATCH, _WATCHED_DUES = 50, 3
# An alert's size is read so many events after it is raised, since the first estimate is the poorest.
_SETTLING = 20
_NEAR = 2.0  # An alert within so many radii belongs to the planted change.
# A ray that is older than so many times `alerts.recent_hours` counts for under a hundredth.
_RECENT_SPANS = 5.0
_LEAST_RAMP = 20  # A gradual change grows over at least so many events.


@dataclass(frozen=True, kw_only=True)
class Plant:
    """In mine coordinates. Vp and Vs both change by `amount`, a fraction."""

    x: float
    y: float
    z: float
    radius: float
    amount: float
    onset: int  # So many events come before it.
    creep: bool = False  # It is a ramp that grows until its deadline, and not a step.

    @property
    def centre(self) -> Floats:
        return np.array([self.x, self.y, self.z])


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """Counts are of events since the plant's onset. What tells of its alert is None for a miss."""

    # This is the deadline, by which as many rays had passed as had lately. It is None if they never did.
    due: int | None
    watched: int
    events_to_alert: int | None = None
    hours_to_alert: float | None = None
    found_amount: float | None = None
    found_radius: float | None = None
    metres_off: float | None = None
    stray_alerts: int = 0  # It raised so many alerts elsewhere, or with the wrong sign.


class Rays:
    """The straight rays of a replay's events."""

    def __init__(self, site: Site, replay: Replay) -> None:
        layout = site.layout
        self._site, self._events, self._sources = site, replay.events, replay.places()
        self._sensors = dict(zip(layout.sensor_ids, layout.grid.to_mine(layout.sensors), strict=True))

    def speeds_in(self, plant: Plant) -> Floats:
        """Of P and of S, in the reference model."""
        grid = self._site.layout.grid
        nodes = grid.near(grid.to_local(plant.centre), max(plant.radius, grid.spacing))
        return np.median(self._site.velocity.reshape(2, -1)[:, nodes], axis=1)

    def seconds_inside(self, number: int, plant: Plant, speeds: Floats) -> tuple[Floats, Floats]:
        """For each pick of an event, and the ray's direction. Zero where either end is unknown."""
        picks, source = self._events[number].picks, self._sources[number]
        if np.isnan(source).any():
            return np.zeros(len(picks)), np.zeros((len(picks), 3))
        chords = np.array([self._sensors.get(pick.sensor, source) for pick in picks]) - source
        metres, directions = chords_in_spheres(source, chords, plant.centre[None], plant.radius)
        return metres[0] / speeds[[int(pick.phase == "S") for pick in picks]], directions

    def exposure(self, number: int, plant: Plant, speeds: Floats) -> float:
        """The sum of those seconds' squares, less what moving the source explains."""
        inside, directions = self.seconds_inside(number, plant, speeds)
        if not inside.any():
            return 0.0
        event = self._events[number]
        slopes = directions / speeds[[int(pick.phase == "S") for pick in event.picks], None]
        moves = np.column_stack([directions.any(axis=1).astype(float), slopes])[:, : 1 if event.source else 4]
        return float(np.sum((inside - moves @ np.linalg.lstsq(moves, inside, rcond=None)[0]) ** 2))


def chords_in_spheres(
    source: Floats, chords: Floats, centres: Floats, radius: float
) -> tuple[Floats, Floats]:
    """The (spheres, rays) metres inside, and the rays' directions. `chords` lead to the sensors."""
    lengths, offsets = np.linalg.norm(chords, axis=1), centres - source
    directions = chords / np.maximum(lengths, 1e-9)[:, None]
    nearest = offsets @ directions.T
    half = np.sqrt(np.maximum(nearest**2 + (radius**2 - np.sum(offsets**2, axis=1))[:, None], 0))
    return np.clip(nearest + half, 0, lengths) - np.clip(nearest - half, 0, lengths), directions


def try_plant(site: Site, learnt: Monitor, control: Replay, plant: Plant, longest: int) -> Outcome:
    """`learnt` has had the events before the onset, and is left as it is. `control` went on with no plant."""
    rays, seconds = Rays(site, control), seconds_of(control.events)
    speeds, longest = rays.speeds_in(plant), min(longest, len(seconds) - plant.onset)
    due = _due(site, rays, seconds, plant, longest)
    ramp = max(due or longest // 2, _LEAST_RAMP) if plant.creep else 1
    watch = min(ramp - 1 + max(_WATCHED_DUES * (due or longest), _LEAST_WATCH), longest)

    def planted(count: int) -> Event:
        number, amount = plant.onset + count, plant.amount * min((count + 1) / ramp, 1)
        inside = rays.seconds_inside(number, plant, speeds)[0]
        return delayed(control.events[number], inside / (1 + amount) - inside)

    monitor, done, found_at = learnt.branch(), 0, 0
    earlier, strays = {change.number for change in monitor.changes()}, set[int]()
    own: VelocityChange | None = None
    while done < (end := min(max(found_at, ramp) + _SETTLING, longest) if own else watch):
        step = min(_SETTLING if own else 1 + done // 4, 10, end - done)
        if due and done < due:  # An alert that came just in time would otherwise be seen late.
            step = min(step, due - done)
        monitor.assimilate(map(planted, range(done, done + step)))
        done += step
        for change in monitor.changes():
            if own and change.number == own.number:
                own = change
            elif change.number in earlier or _comes_anyway(change, control, plant.onset, plant.onset + done):
                continue
            elif not _is_near(site, change, plant):
                strays.add(change.number)
            elif not own:
                own, found_at = change, done
    if not own:
        return Outcome(due=due, watched=done, stray_alerts=len(strays))
    return Outcome(
        due=due,
        watched=done,
        events_to_alert=found_at,
        hours_to_alert=round(float(seconds[plant.onset + found_at - 1] - seconds[plant.onset]) / 3600, 3),
        found_amount=own.change,
        found_radius=own.radius,
        metres_off=round(float(np.linalg.norm(centre_of(own) - plant.centre)), 1),
        stray_alerts=len(strays - {own.number}),
    )


def _due(site: Site, rays: Rays, seconds: Floats, plant: Plant, longest: int) -> int | None:
    """`detectable` promises nothing until as many rays have passed again as it counted."""
    ages = (seconds[plant.onset - 1] - seconds[: plant.onset]) / (3600 * site.settings.alerts.recent_hours)
    speeds = rays.speeds_in(plant)
    owed = sum(
        np.exp(-ages[n]) * rays.exposure(int(n), plant, speeds) for n in np.flatnonzero(ages < _RECENT_SPANS)
    )
    for count in range(longest):
        if (owed := owed - rays.exposure(plant.onset + count, plant, speeds)) < 0:
            return count + 1
    return None


def _is_near(site: Site, change: VelocityChange, plant: Plant) -> bool:
    reach = _NEAR * max(plant.radius, detectable_radius(site))
    return change.change * plant.amount > 0 and bool(
        np.linalg.norm(centre_of(change) - plant.centre) <= reach
    )


def _comes_anyway(change: VelocityChange, control: Replay, first: int, last: int) -> bool:
    """Whether the same events, with no plant, had raised such an alert by the first look after `last`."""
    until = min(count for count in control.standing if count >= last)
    return any(
        other.change * change.change > 0
        and np.linalg.norm(centre_of(other) - centre_of(change)) <= max(other.radius, change.radius)
        for count, changes in control.standing.items()
        if first < count <= until
        for other in changes
    )
