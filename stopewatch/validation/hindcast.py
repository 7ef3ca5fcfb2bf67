"""The hindcast computes what the service would have shown around each past large event.

The history is replayed in its true order, and the active velocity alerts are recorded as it goes. With t the
time of a large event and T the length of an alert's window, the model is read at that event's hypocentre from
t - 2 T to t + 2 T. Each reading has the recent change of Vp, its standard deviation, the detection limit and
the largest alert nearby.

`skill.py` tests whether the alerts preceded the large events more often than chance would have it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.enkf.thinning import is_costly
from stopewatch.events import Event, kind_of
from stopewatch.exports.tables import is_observed
from stopewatch.findings import VelocityChange
from stopewatch.mine.site import Site
from stopewatch.monitor import Monitor
from stopewatch.validation.replay import (
    AT_ONCE,
    Progress,
    Replay,
    centre_of,
    nearest_nodes,
    place_of,
    quietly,
    seconds_of,
)

_OWN_SECONDS = 2.0  # Picks this shortly before a large event's listed time may be its own.
# To resolve lead times where events are few, the alerts are read this many times in a window, and at least
# hourly.
_LOOKS, _LONGEST_LOOK_SECONDS = 8, 3600.0
# Between readings, a large site assimilates up to this many events, so that its batches are full.
_LARGE_SITE_EVENTS = 360
SHOWN_WINDOWS = 2.0  # Readings cover this many lengths of an alert's window, before and after a large event.


@dataclass(frozen=True, kw_only=True)
class Reading:
    """This is the model at a large event's hypocentre, some hours from that event. Changes are dv/v."""

    hours: float
    change: float | None  # This is None where the rock is not observed.
    change_std: float
    detectable: float
    alerted: float  # This is the largest change with an active alert within reach, or zero.


@dataclass(kw_only=True)
class LargeEvent:
    name: str
    seconds: float  # This is the event's time in seconds since 1970.
    place: Floats  # This is in mine coordinates, and NaN if it could not be located.
    magnitude: float | None = None
    readings: list[Reading] = field(default_factory=list)

    @property
    def known_before(self) -> float:
        """Return the time before which an alert must have been raised to count as a warning of the event."""
        return self.seconds - _OWN_SECONDS


@dataclass(frozen=True, kw_only=True)
class Past:
    """This is what the service would have shown.

    Times are seconds since 1970, and places are in mine coordinates. `standing` pairs the time of each
    reading with the velocity changes whose alerts were then active.
    """

    seconds: Floats  # This is the time of each event.
    places: Floats
    natural: Mask  # These events were located, and are neither blasts nor twins.
    standing: list[tuple[float, list[VelocityChange]]]


def of_magnitude(new_monitor: Callable[[], Monitor], events: list[Event], least: float) -> list[LargeEvent]:
    """Return the events of magnitude `least` or more, provisionally located by a new monitor."""
    large = [
        event
        for event in events
        if event.magnitude is not None and event.magnitude >= least and kind_of(event) == "event"
    ]
    located = new_monitor().locate(large) if large else []
    return [
        LargeEvent(name=event.id, seconds=float(seconds), place=place_of(result), magnitude=event.magnitude)
        for event, seconds, result in zip(large, seconds_of(large), located, strict=True)
    ]


def look_back(
    site: Site,
    events: list[Event],
    large: list[LargeEvent],
    *,
    hours: float,
    reach: float,
    progress: Progress = quietly,
    monitor: Monitor | None = None,
) -> Past:
    """Replay `events`, which are oldest first, and add readings to each of `large` in place.

    A large event that is among `events` also gets the replay's location. `hours` is the length of an alert's
    window, and `reach` the greatest distance in metres from a large event to the centre of a change. A
    `monitor` that has assimilated nothing may be given, which spares solving the tables again.
    """
    seconds, replay, monitor = seconds_of(events), Replay(events), monitor or Monitor(site)
    placed = [each for each in large if np.isfinite(each.place).all()]
    # The alerts are read just before each large event, so that none can depend on it or on its aftershocks.
    stops = np.searchsorted(seconds, [each.known_before for each in large]).tolist()
    look_seconds = min(3600 * hours / _LOOKS, _LONGEST_LOOK_SECONDS)
    stops += (1 + np.flatnonzero(np.diff(seconds // look_seconds))).tolist()
    for count in replay.run(monitor, stops, progress, _LARGE_SITE_EVENTS if is_costly(site) else AT_ONCE):
        now = seconds[count - 1]
        if near := [each for each in placed if abs(now - each.seconds) <= 3600 * SHOWN_WINDOWS * hours]:
            _read(site, monitor, near, now, reach)
    places, natural = replay.places(), []
    by_id = {each.name: each for each in large if each.magnitude is not None}
    for event, place in zip(events, places, strict=True):
        natural.append(kind_of(event) == "event")
        if event.id in by_id and np.isfinite(place).all():
            by_id[event.id].place = place
    return Past(
        seconds=seconds,
        places=places,
        natural=np.isfinite(places[:, 0]) & np.array(natural) & ~replay.twins,
        standing=[(float(seconds[count - 1]), changes) for count, changes in replay.standing.items()],
    )


def size_of(change: VelocityChange) -> float:
    """Return the dv/v that the alert levels apply to: that of Vp, or of Vs if it is known and larger."""
    return max(change.change, change.vs_change or 0.0, key=abs)


def _read(site: Site, monitor: Monitor, large: list[LargeEvent], now: float, reach: float) -> None:
    nodes = nearest_nodes(site.layout.grid, np.array([each.place for each in large]))
    at = {name: monitor.field(name).ravel()[nodes] for name in ("change", "change_std", "detectable")}
    observed, changes = is_observed(at.__getitem__, site.settings.alerts.observed), monitor.changes()
    for n, each in enumerate(large):
        near = [size_of(own) for own in changes if np.linalg.norm(centre_of(own) - each.place) <= reach]
        each.readings.append(
            Reading(
                hours=float(now - each.seconds) / 3600,
                change=float(at["change"][n]) if observed[n] else None,
                change_std=float(at["change_std"][n]),
                detectable=float(at["detectable"][n]),
                alerted=max(near, key=abs, default=0.0),
            )
        )
