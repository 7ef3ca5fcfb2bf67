"""The whole method in one process, with no server."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from threadpoolctl import ThreadpoolController

from stopewatch.enkf.filter import Filter
from stopewatch.enkf.full_solves import local_member_times
from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.grid import Array
from stopewatch.location.observation import observe
from stopewatch.mine.site import Site
from stopewatch.model import FIELDS, FieldName
from stopewatch.results import Result
from stopewatch.traveltime.renewal import tables_are_stale
from stopewatch.traveltime.tables import Tables


class Monitor:
    """Locates events and assimilates them into a velocity model that it keeps in memory."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._filter = Filter(site, member_times=local_member_times(site))
        self._tables = Tables.build(site.layout, site.velocity)
        self._generation = self._built_at = 0
        self._seen: set[str] = set()
        self._pools = ThreadpoolController()

    def assimilate(self, events: Iterable[Event | Mapping[str, Any]]) -> list[Result]:
        """Take events in order, and return a result for each.

        Raises `StopewatchError`, before using any, if an id has been given already. Mappings are checked as
        `Event`s, which raises pydantic's `ValidationError`.
        """
        checked = [Event.model_validate(event) for event in events]
        fresh: set[str] = set()
        for event in checked:
            if event.id in self._seen or event.id in fresh:
                raise StopewatchError(f"the event {event.id!r} was given twice")
            fresh.add(event.id)
        self._seen |= fresh
        results = []
        with self._pools.limit(limits=1):  # the analysis has threads of its own
            for batch in self._batches(checked):
                observations = [observe(event, self._tables) for event in batch]
                results += self._filter.step(observations, [time.time()] * len(batch))
                self._renew_tables()
        return results

    def field(self, name: FieldName) -> Array:
        """An (nx, ny, nz) array: vp, vs, vp_std, vs_std, change, change_std or detectable."""
        if name not in FIELDS:
            raise StopewatchError(f"there is no field {name!r}; choose from {', '.join(FIELDS)}")
        return self._filter.model.field(name, self._site.layout.grid, self._site.velocity)

    def _batches(self, events: list[Event]) -> Iterator[list[Event]]:
        while events:
            count = self._filter.batch_size([len(event.picks) for event in events[:1000]])
            yield events[:count]
            events = events[count:]

    def _renew_tables(self) -> None:
        logs, events = self._filter.model.logs, self._filter.state.events
        if tables_are_stale(self._tables.logs, logs, events - self._built_at, self._generation):
            self._tables = Tables.build(self._site.layout, self._site.velocity, logs)
            self._generation, self._built_at = self._generation + 1, events
