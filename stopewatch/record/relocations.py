"""This module stores the relocations of events in a later model. Their first locations stay as they were."""

import json
from dataclasses import asdict
from sqlite3 import Row
from typing import TYPE_CHECKING

from stopewatch.events import format_time
from stopewatch.record.events import newest_seq
from stopewatch.record.folder import Database, get_fact, set_fact

if TYPE_CHECKING:
    from stopewatch.results import Location

# After this many more events, the rock around an event is about as well known as it will be.
LATER_EVENTS = 1000


def due(db: Database, limit: int) -> list[Row]:
    """Return the next assimilated events to relocate, which `LATER_EVENTS` revisions have followed."""
    if (after := get_fact(db, "relocated_to")) is None:
        after = db.execute("SELECT coalesce(max(seq), 0) FROM relocations").fetchone()[0]
    return db.execute(
        """SELECT seq, events.id, unzipped(body) body FROM revisions CROSS JOIN events USING (id, seq)
        WHERE seq > ? AND seq <= ? AND status = 'assimilated'
        ORDER BY revisions.seq LIMIT ?""",
        (after, newest_seq(db) - LATER_EVENTS, limit),
    ).fetchall()


def keep(db: Database, places: list[tuple[int, "Location | None"]], events: int) -> None:
    """Store relocations, each given with its revision's number.

    One that a rebuild has carried over stays, since this model may never have assimilated its event.
    """
    rows = [(seq, events, place and json.dumps(asdict(place), default=format_time)) for seq, place in places]
    db.executemany("INSERT OR IGNORE INTO relocations VALUES (?, ?, ?)", rows)
    if rows:
        set_fact(db, "relocated_to", max(seq for seq, _ in places))
