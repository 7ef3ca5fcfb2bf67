"""This module finds what starts a re-entry protocol: blasts, large events and mined solids."""

import json
from dataclasses import dataclass
from sqlite3 import Row
from typing import Literal

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.grid import Grid
from stopewatch.record import events
from stopewatch.record.folder import Database
from stopewatch.record.packing import unpack

_MOST_BLASTS = 2000  # Only the newest are read, since a fixed source may fire every few seconds.


@dataclass(frozen=True)
class Disturbance:
    kind: Literal["solid", "blast", "large_event", "event"]
    name: str  # This is the solid's name, or the event's id.
    time: float  # This is in seconds since 1970.
    # The corners are (2, 3), in local metres. An event's box has no size, or is None if it is not located.
    box: Floats | None


def of_event(row: Row, grid: Grid, kind: Literal["blast", "large_event", "event"]) -> Disturbance:
    box = None if row["x"] is None else grid.to_local([[row[axis] for axis in "xyz"]] * 2)
    return Disturbance(kind, row["id"], row["time"], box)


def between(db: Database, grid: Grid, start: float, end: float) -> list[Disturbance]:
    """Return the disturbances with start < time <= end, in seconds since 1970, oldest first."""
    query = f"""SELECT events.id, time, x, y, z FROM events INDEXED BY events_by_time
        JOIN revisions USING (seq) WHERE time > ? AND time <= ? AND {{}} AND {events.REPEAT} IS NULL
        ORDER BY time DESC LIMIT {_MOST_BLASTS}"""
    blast = "kind = 'blast' AND method != 'noise' AND x IS NOT NULL"
    large = "events.id IN (SELECT subject FROM alerts WHERE kind = 'large_event')"
    found = [each for each in _solids(db, grid) if start < each.time <= end]
    found += [of_event(row, grid, "blast") for row in db.execute(query.format(blast), (start, end))]
    found += [of_event(row, grid, "large_event") for row in db.execute(query.format(large), (start, end))]
    return sorted(found, key=lambda each: each.time)


def _solids(db: Database, grid: Grid) -> list[Disturbance]:
    """Return each solid in force, at its earliest date, with the newest shape declared for that date.

    Filling it later is not a disturbance.
    """
    first: dict[str, Row] = {}
    query = """SELECT time, body, nodes FROM amendments WHERE version IS NOT NULL AND subject GLOB 'solid *'
        ORDER BY version, number"""
    for row in db.execute(query):
        body = json.loads(row["body"])
        if body["kind"] == "remove_solid":
            first.pop(body["name"], None)
        elif body["name"] not in first or row["time"] <= first[body["name"]]["time"]:
            first[body["name"]] = row
    places = {name: grid.positions(unpack(Indices, row["nodes"])) for name, row in first.items()}
    return [
        Disturbance("solid", name, first[name]["time"], np.array([at.min(axis=0), at.max(axis=0)]))
        for name, at in places.items()
    ]
