"""When an amendment is due, and which tables still hold after it."""

from dataclasses import replace

import numpy as np

from stopewatch.anisotropy import metric
from stopewatch.enkf.filter import Filter
from stopewatch.mine.site import Site
from stopewatch.record import amendments, events, generations
from stopewatch.record.folder import Database
from stopewatch.record.packing import pack
from workers.assimilator.locations import Ticket
from workers.assimilator.tables import UNBUILT, Generation

_CLOCK_ERROR = 300.0  # seconds; an event dated later than this after it came cannot bring an amendment on


def split(db: Database, tickets: list[Ticket], clock: float | None) -> tuple[list[int], list[Ticket]]:
    """The amendments that are due now; or, if none is, the events that come before the next."""
    if not (waiting := amendments.waiting(db)):
        return [], tickets
    times = [
        min(events.arrival_time(db, ticket.event.id), ticket.event.received + _CLOCK_ERROR)
        for ticket in tickets
    ]
    newest = events.newest_received(db)
    reached = [min(clock, newest + _CLOCK_ERROR)] if clock is not None and newest else []
    now = max(reached + times[:1], default=-np.inf)
    if due := [number for number, time in waiting.items() if time <= now]:
        return due, []
    first = min(waiting.values())
    return [], tickets[: next((n for n, time in enumerate(times) if time >= first), len(times))]


def plan_tables(db: Database, current: Generation, old: Site, enkf: Filter) -> None:
    """Store the next generation, with the tables that still hold. `TableMaker.restore` builds the others."""
    new, recipe, state = enkf.site, current.recipe, enkf.state
    same = np.all(old.layout.sensors == new.layout.sensors[: len(old.layout.sensors)], axis=1)

    def unmoved(names: list[str]) -> list[str]:
        return [name if same[number // 2] else UNBUILT for number, name in enumerate(names)]

    fixed = unmoved(recipe.fixed) if np.array_equal(old.fixed_velocity, new.fixed_velocity) else []
    if np.array_equal(old.velocity, new.velocity):
        source = generations.source(db, current.number)
        recipe = replace(recipe, tables=unmoved(recipe.tables), fixed=fixed)
    else:
        source, model = (state.version, state.events), enkf.model
        recipe = replace(recipe, logs=model.logs, metrics=metric(model.anisotropy), tables=[], fixed=fixed)
    generations.put(db, current.number + 1, *source, pack(recipe))
