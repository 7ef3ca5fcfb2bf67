"""One event that was stored under two ids."""

from stopewatch.events import Event
from stopewatch.location.twins import SEARCH_SECONDS, are_twins
from stopewatch.mine.site import Layout
from stopewatch.record.events import Waiting, arrival_time, is_counted
from stopewatch.record.folder import Database

_MOST_COMPARED = 20  # the nearest in time; more than that within two seconds cannot have been picked apart


def find(db: Database, item: Waiting, entering: list[str], layout: Layout) -> str | None:
    """The id under which the model holds this event, or will with the batch of the ids `entering`."""
    rows = db.execute(
        """SELECT events.id, counted, unzipped(body) body FROM events INDEXED BY events_by_time
        JOIN revisions USING (seq) WHERE time BETWEEN ?1 - ?2 AND ?1 + ?2 AND events.id != ?3
        AND events.id NOT IN (SELECT id FROM twins) ORDER BY abs(time - ?1) LIMIT ?4""",
        (arrival_time(db, item.id), SEARCH_SECONDS, item.id, _MOST_COMPARED),
    ).fetchall()
    if not (rows := [row for row in rows if row["counted"] or row["id"] in entering]):
        return None
    event = Event.model_validate_json(item.body)
    return next(
        (row["id"] for row in rows if are_twins(event, Event.model_validate_json(row["body"]), layout)), None
    )


def is_in_model(db: Database, event_id: str) -> bool:
    """A twin was only located, so each of its revisions is compared afresh."""
    twin = db.execute("SELECT 1 FROM twins WHERE id = ?", (event_id,)).fetchone()
    return not twin and is_counted(db, event_id)


def note(db: Database, event_id: str, first: str | None) -> None:
    """Before the event is settled. With no `first`, an event that was a twin is now one of its own."""
    if first:
        db.execute("INSERT OR REPLACE INTO twins VALUES (?, ?)", (event_id, first))
    elif db.execute("DELETE FROM twins WHERE id = ?", (event_id,)).rowcount:
        db.execute("UPDATE events SET counted = 0 WHERE id = ?", (event_id,))
