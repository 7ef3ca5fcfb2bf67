"""This module stores the published model, its hourly history, and each zone's time series."""

import uuid
from dataclasses import dataclass
from time import time as wall_time
from typing import Any

from stopewatch.events import format_time
from stopewatch.model import Model
from stopewatch.record.folder import Database
from stopewatch.record.packing import pack, unpack

_PRESENT = 0
_HOUR = 3600
_ZONE_STEP = 600
# Each pair is an age and an interval in hours. Beyond that age, one model is kept for each interval.
_THINNING = ((3 * 24, 6), (14 * 24, 24), (90 * 24, 7 * 24))


@dataclass(frozen=True)
class Published:
    slot: int
    version: int
    time: float | None  # This is the time of the filter's clock.
    tag: str


def publish(db: Database, model: Model, version: int, time: float | None) -> None:
    """Replace the present model. The last one of each hour of event time stays, as history."""
    last, now = find(db), wall_time()
    if last and last.time is not None and time is not None:
        if time // _HOUR != last.time // _HOUR:
            query = "UPDATE models SET slot = (SELECT max(slot) + 1 FROM models) WHERE slot = ?"
            db.execute(query, (_PRESENT,))
            _thin(db, min(time, last.time, now))
        if time < last.time:  # A wrong clock has been corrected, so what it dated in the future is dropped.
            db.execute("DELETE FROM models WHERE time > ?", (max(time, now),))
            db.execute("DELETE FROM zone_series WHERE time > ?", (max(time, now),))
    row = (_PRESENT, version, time, uuid.uuid4().hex, pack(model))
    db.execute("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?, ?)", row)


def _thin(db: Database, now: float) -> None:
    """Keep the first snapshot of each span, so that what survives one pass also survives the next.

    Deletion cannot be undone, so `now` is a time that two successive models and the machine's clock have all
    reached.
    """
    spans = set()
    for snapshot in history(db):
        hour = (snapshot.time or 0) // _HOUR
        width = max([1] + [step for age, step in _THINNING if now // _HOUR - hour > age])
        if (width, hour // width) in spans:
            db.execute("DELETE FROM models WHERE slot = ?", (snapshot.slot,))
        spans.add((width, hour // width))


def delete_older(db: Database, seconds: float) -> None:
    """Delete the past models that are more than `seconds` older than both the present model and the clock."""
    if (present := find(db)) and present.time is not None:
        oldest = min(present.time, wall_time()) - seconds
        db.execute("DELETE FROM models WHERE slot != ? AND time < ?", (_PRESENT, oldest))


def history(db: Database) -> list[Published]:
    """Return every model that has a time, oldest first."""
    rows = db.execute(
        "SELECT slot, version, time, tag FROM models WHERE time IS NOT NULL ORDER BY time, version"
    )
    return [Published(*row) for row in rows]


def find(db: Database, at: float | None = None) -> Published | None:
    """Return the present model, or the newest one that is no later than `at`."""
    if at is not None:
        return next((each for each in reversed(history(db)) if (each.time or 0) <= at + 1e-6), None)
    row = db.execute("SELECT slot, version, time, tag FROM models WHERE slot = ?", (_PRESENT,)).fetchone()
    return row and Published(*row)


def load(db: Database, published: Published) -> Model:
    data = db.execute("SELECT fields FROM models WHERE slot = ?", (published.slot,)).fetchone()[0]
    return unpack(Model, data, copy=False)


def add_zone_reading(db: Database, time: float, reading: dict[str, Any]) -> None:
    db.execute(
        "INSERT OR REPLACE INTO zone_series VALUES "
        "(:name, :slot, :time, :change, :change_std, :detectable, :events_per_hour)",
        reading | {"slot": int(time // _ZONE_STEP), "time": time},
    )


def zone_series(db: Database, zone: str, start: float, end: float, limit: int) -> list[dict[str, Any]]:
    rows = db.execute(
        """SELECT time, change, change_std, detectable, events_per_hour FROM zone_series
        WHERE zone = ?1 AND slot BETWEEN ?2 / ?5 - 1 AND ?3 / ?5 + 1 AND time >= ?2 AND time < ?3
        ORDER BY slot LIMIT ?4""",
        (zone, start, end, limit, _ZONE_STEP),
    )
    return [dict(row) | {"time": format_time(row["time"]), "key": row["time"]} for row in rows]
