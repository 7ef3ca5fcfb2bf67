"""This module sorts a mine's past events, permutes their dates, and replays them through a monitor."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import pairwise
from typing import overload

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.engine.event_file import EventFile
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, first_arrival, same_event
from stopewatch.findings import VelocityChange
from stopewatch.grid import Grid
from stopewatch.mine.site import Site
from stopewatch.monitor import Monitor
from stopewatch.results import Result

Progress = Callable[[str], None]
# A history needs this many events. The earliest are not tested at all, and the next have little to be
# compared with.
FEWEST_EVENTS = 100
_MAPS = 40  # `detectable` is read this many times, over the second half of the history.
AT_ONCE = 10  # By default, the alerts are read at intervals of this many events.


def quietly(message: str) -> None:
    """Discard a progress message."""


class History(Sequence[Event]):
    """This sequence holds the events that have picks, oldest first and each once, in a temporary file."""

    def __init__(self, events: Iterable[Event]) -> None:
        # This many events of the same period have had their picks deleted, where that is known.
        self.lacking = 0
        self._file = EventFile()
        known: dict[str, tuple[int, int]] = {}  # This has the offset and the size of each id's text.
        picked = []
        for event in events:
            if event.id not in known:
                known[event.id] = self._file.add(event)
                picked += [(first_arrival(event), *known[event.id])] if event.picks else []
            elif not same_event(self._file.read(*known[event.id]), event):
                raise StopewatchError(f"two different events have the id {event.id!r}")
        if len(picked) < FEWEST_EVENTS:
            raise StopewatchError(
                f"there are {len(picked)} events with picks, and {FEWEST_EVENTS} are needed"
            )
        table = np.array(sorted(picked))
        self.seconds, self._places = table[:, 0] / 1e6, table[:, 1:]

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Event: ...
    @overload
    def __getitem__(self, index: slice) -> list[Event]: ...
    def __getitem__(self, index: int | slice) -> Event | list[Event]:
        if isinstance(index, slice):
            return [self._file.read(*place) for place in self._places[index].tolist()]
        return self._file.read(*self._places[index].tolist())


def seconds_of(events: Sequence[Event]) -> Floats:
    """Return the time of each event's first arrival, in seconds since 1970."""
    if isinstance(events, History):
        return events.seconds
    return np.array([first_arrival(event) for event in events]) / 1e6


def delayed(event: Event, seconds: Floats) -> Event:
    """Return a copy of the event with each pick delayed by its entry in the (picks,) array `seconds`."""
    picks = [
        pick.model_copy(update={"time": pick.time + timedelta(seconds=late)})
        for pick, late in zip(event.picks, seconds.tolist(), strict=True)
    ]
    return event.model_copy(update={"picks": picks})


def exchanged(events: list[Event], rng: np.random.Generator) -> list[Event]:
    """Return the events with their dates randomly permuted.

    The event rate is preserved, and any real change of the rock is removed.
    """
    return redated(events, rng.permutation(len(events)))


def redated(events: list[Event], order: Indices) -> list[Event]:
    """Return the events in `order`, with the nth shifted in time to the first arrival of `events[n]`."""
    moved = []
    for slot, number in zip(events, order, strict=True):
        event = events[number]
        shift = timedelta(microseconds=(first_arrival(slot) or 0) - (first_arrival(event) or 0))
        picks, source = [pick.model_copy(update={"time": pick.time + shift}) for pick in event.picks], None
        if event.source:
            source = event.source.model_copy(update={"time": event.source.time and event.source.time + shift})
        moved.append(event.model_copy(update={"picks": picks, "source": source}))
    return moved


def place_of(result: Result) -> Floats:
    """Return the (3,) hypocentre in mine coordinates, or NaN if the event was not assimilated."""
    found = result.location if result.status == "assimilated" else None
    return np.array([found.x, found.y, found.z]) if found else np.full(3, np.nan)


def centre_of(change: VelocityChange) -> Floats:
    return np.array([change.x, change.y, change.z])


def nearest_nodes(grid: Grid, places: Floats) -> Indices:
    """Return the flat index into a monitor's fields of the node nearest to each place.

    `places` is (3,) or (places, 3), in mine coordinates.
    """
    return np.ravel_multi_index(tuple(grid.nearest(np.reshape(places, (-1, 3)) - grid.origin).T), grid.shape)


@dataclass
class Replay:
    """This holds a monitor's results for some events, and is filled as `run` is iterated.

    It keeps only a few numbers for each event.
    """

    events: Sequence[Event]
    # These are the changes with active alerts at each reading, by the count of events replayed until then.
    standing: dict[int, list[VelocityChange]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._places = np.full((len(self.events), 3), np.nan)
        self.twins: Mask = np.zeros(len(self.events), dtype=bool)

    def run(
        self, monitor: Monitor, stops: Iterable[int], progress: Progress, every: int = AT_ONCE
    ) -> Iterator[int]:
        """Assimilate the events, and yield the count so far each time that the alerts are read.

        They are read at each count in `stops`, at each multiple of `every`, and at the end.
        """
        total, reason = len(self.events), None
        for first, end in pairwise(sorted({*range(0, total, every), *stops, total})):
            progress(f"{first} of {total} events")
            for number, result in enumerate(monitor.assimilate(self.events[first:end]), first):
                self._places[number], self.twins[number] = place_of(result), bool(result.twin)
                reason = result.reason or reason
            self.standing[end] = monitor.changes()
            yield end
        if (used := self.assimilated) < FEWEST_EVENTS / 2:
            raise StopewatchError(f"only {used} of {total} events could be used; of the last, {reason}")

    @property
    def assimilated(self) -> int:
        return int(np.isfinite(self._places[:, 0]).sum())

    def places(self) -> Floats:
        """Return the (events, 3) hypocentres in mine coordinates, with NaN for a rejected event."""
        return self._places.copy()

    def alerts(self) -> list[tuple[int, VelocityChange]]:
        """Return each alert's count of events when it was first seen, and its change as it was then."""
        first: dict[int, tuple[int, VelocityChange]] = {}
        for count, changes in self.standing.items():
            for change in changes:
                first.setdefault(change.number, (count, change))
        return list(first.values())


def learn(
    site: Site, replay: Replay, onsets: list[int], progress: Progress
) -> tuple[dict[int, Monitor], Floats]:
    """Run a replay, and return a copy of the monitor at each onset, with the median of `detectable`.

    `onsets` are counts of events. The median is over the second half of the history, and is a flat array over
    the grid's nodes.
    """
    monitor, branches, maps, seconds = Monitor(site), {}, [], seconds_of(replay.events)
    # The readings are evenly spaced in time. Spacing them by events would overweight the busy hours, in which
    # the detection limit is lowest.
    readings = np.searchsorted(seconds, np.linspace(seconds[len(seconds) // 2], seconds[-1], _MAPS), "right")
    for count in replay.run(monitor, [*onsets, *readings.tolist()], progress):
        if count in onsets:
            branches[count] = monitor.branch()
        if repeats := int(np.sum(readings == count)):
            maps += [monitor.field("detectable").ravel()] * repeats
    return branches, np.median(maps, axis=0)
