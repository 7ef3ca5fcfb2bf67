"""This module injects an anomaly, called a plant, into real picks, and finds whether a monitor detects it.

A plant is a sphere in which Vp and Vs change by the fraction a. With L the length of a straight ray inside
it, and v the phase's median reference velocity there, a pick is delayed by

    delay = (L / v) (1 / (1 + a) - 1)

The picks keep their own errors and gaps. The geometry is computed here, and not by the kernels of the test
for change, so that an error in those cannot cancel.

An event's exposure E is the sum of the squares of its times L / v, after projecting out the source's
parameters. The detection limit assumes as much exposure as there has lately been. So, with T the time
`alerts.recent_hours`, a plant's deadline is the first count of events at which

    sum of E since the onset > sum of E exp(-age / T) before the onset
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

# A plant is followed for this many events, or for this multiple of its deadline if that is longer.
_LEAST_WATCH, _WATCHED_DUES = 50, 3
# An alert's size is read this many events after it is raised, since the first estimate is the poorest.
_SETTLING = 20
_NEAR = 2.0  # An alert of the plant's sign, centred within this many radii of it, counts as its detection.
# A ray older than this multiple of `alerts.recent_hours` has a weight below 0.01, and is left out.
_RECENT_SPANS = 5.0
_LEAST_RAMP = 20  # A ramp grows over at least this many events.


@dataclass(frozen=True, kw_only=True)
class Plant:
    """This is an injected anomaly: a sphere in which Vp and Vs both change by the fraction `amount`.

    Its centre is in mine coordinates, and its radius in metres.
    """

    x: float
    y: float
    z: float
    radius: float
    amount: float
    onset: int  # This many events come before the plant begins.
    creep: bool = False  # If this is true, the plant is a ramp that grows until its deadline, and not a step.

    @property
    def centre(self) -> Floats:
        return np.array([self.x, self.y, self.z])


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """This is the result of one plant. Events are counted from the plant's onset.

    The fields that describe its alert are None if it was missed.
    """

    # This is the deadline in events. It is None if too few rays crossed the plant to reach one.
    due: int | None
    watched: int
    events_to_alert: int | None = None
    hours_to_alert: float | None = None
    found_amount: float | None = None
    found_radius: float | None = None
    metres_off: float | None = None
    stray_alerts: int = 0  # The plant caused this many alerts elsewhere, or of the wrong sign.


class Rays:
    """These are the straight rays of a replay's events."""

    def __init__(self, site: Site, replay: Replay) -> None:
        layout = site.layout
        self._site, self._events, self._sources = site, replay.events, replay.places()
        self._sensors = dict(zip(layout.sensor_ids, layout.grid.to_mine(layout.sensors), strict=True))

    def speeds_in(self, plant: Plant) -> Floats:
        """Return the reference model's median Vp and Vs inside the plant, in m/s."""
        grid = self._site.layout.grid
        nodes = grid.near(grid.to_local(plant.centre), max(plant.radius, grid.spacing))
        return np.median(self._site.velocity.reshape(2, -1)[:, nodes], axis=1)

    def seconds_inside(self, number: int, plant: Plant, speeds: Floats) -> tuple[Floats, Floats]:
        """Return, for each pick of an event, the ray's seconds inside the plant and its unit direction.

        Both are zero where the source or the sensor is unknown.
        """
        picks, source = self._events[number].picks, self._sources[number]
        if np.isnan(source).any():
            return np.zeros(len(picks)), np.zeros((len(picks), 3))
        chords = np.array([self._sensors.get(pick.sensor, source) for pick in picks]) - source
        metres, directions = chords_in_spheres(source, chords, plant.centre[None], plant.radius)
        return metres[0] / speeds[[int(pick.phase == "S") for pick in picks]], directions

    def exposure(self, number: int, plant: Plant, speeds: Floats) -> float:
        """Return an event's exposure, E in the module's equations, in square seconds."""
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
    """Return the (spheres, rays) lengths of straight rays inside spheres, and the rays' unit directions.

    `source` is (3,), `chords` holds the (rays, 3) vectors from it to the sensors, and `centres` is (spheres,
    3). All lengths are in metres.
    """
    lengths, offsets = np.linalg.norm(chords, axis=1), centres - source
    directions = chords / np.maximum(lengths, 1e-9)[:, None]
    nearest = offsets @ directions.T
    half = np.sqrt(np.maximum(nearest**2 + (radius**2 - np.sum(offsets**2, axis=1))[:, None], 0))
    return np.clip(nearest + half, 0, lengths) - np.clip(nearest - half, 0, lengths), directions


def try_plant(site: Site, learnt: Monitor, control: Replay, plant: Plant, longest: int) -> Outcome:
    """Inject a plant into a copy of the monitor `learnt`, and follow it for at most `longest` events.

    `learnt` has assimilated the events before the onset, and is not changed. `control` is the finished replay
    of the same events with no plant.
    """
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
        # The alerts are read at the deadline, or one that came just in time would count as late.
        if due and done < due:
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
    """Return the plant's deadline in events, or None if it is not reached within `longest` events."""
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
    """Return whether the control, which has no plant, had an alert of the same sign at the same place.

    Its readings count from after `first` events up to the first one at or after `last` events.
    """
    until = min(count for count in control.standing if count >= last)
    return any(
        other.change * change.change > 0
        and np.linalg.norm(centre_of(other) - centre_of(change)) <= max(other.radius, change.radius)
        for count, changes in control.standing.items()
        if first < count <= until
        for other in changes
    )
