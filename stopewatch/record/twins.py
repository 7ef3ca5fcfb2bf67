"""This module tracks twins, which are one event stored under two ids."""

from stopewatch.engine.twins import MOST_COMPARED, first_twin
from stopewatch.events import Event
from stopewatch.location.twins import SEARCH_SECONDS
from stopewatch.mine.site import Layout
from stopewatch.record.events import Waiting, arrival_time, is_counted, is_withdrawn, mark_counted
from stopewatch.record.folder import Database


def find(db: Database, item: Waiting, entering: list[str], layout: Layout) -> str | None:
    """Return the other id under which the model holds this event, or will with the batch `entering`."""
    rows = db.execute(
        """SELECT events.id, counted, unzipped(body) body FROM events INDEXED BY events_by_time
        JOIN revisions USING (seq) WHERE time BETWEEN ?1 - ?2 AND ?1 + ?2 AND events.id != ?3
        AND events.id NOT IN (SELECT id FROM twins) ORDER BY abs(time - ?1) LIMIT ?4""",
        (arrival_time(db, item.id), SEARCH_SECONDS, item.id, MOST_COMPARED),
    ).fetchall()
    if not (rows := [row for row in rows if row["counted"] or row["id"] in entering]):
        return None
    candidates = (Event.model_validate_json(row["body"]) for row in rows)
    return first_twin(Event.model_validate_json(item.body), candidates, layout)


def is_in_model(db: Database, event_id: str) -> bool:
    """Return whether an event is only to be located, because it is already counted or was withdrawn.

    A twin was only located, so each of its revisions is compared afresh.
    """
    return is_withdrawn(db, event_id) or (not first_of(db, event_id) and is_counted(db, event_id))


def first_of(db: Database, event_id: str) -> str | None:
    """Return the id under which a twin is counted, or None if the event is not a twin."""
    row = db.execute("SELECT first FROM twins WHERE id = ?", (event_id,)).fetchone()
    return row and row[0]


def note(db: Database, event_id: str, first: str | None) -> None:
    """Record that an event is a twin of `first`. Call this before the event is settled.

    If `first` is None, an event that was a twin becomes an event of its own.
    """
    if is_withdrawn(db, event_id):
        return
    if first:
        db.execute("INSERT OR REPLACE INTO twins VALUES (?, ?)", (event_id, first))
        if is_withdrawn(db, first):
            pass_on(db, first)
    elif db.execute("DELETE FROM twins WHERE id = ?", (event_id,)).rowcount:
        db.execute("UPDATE events SET counted = 0 WHERE id = ?", (event_id,))


def pass_on(db: Database, withdrawn: str) -> None:
    """Count a withdrawn event under another of its ids, if one is not withdrawn.

    The withdrawn id becomes the twin of that one.
    """
    query = "SELECT min(id) FROM twins WHERE first = ? AND id NOT IN (SELECT id FROM withdrawals)"
    if heir := db.execute(query, (withdrawn,)).fetchone()[0]:
        db.execute("UPDATE twins SET id = ? WHERE id = ?", (withdrawn, heir))
        db.execute("UPDATE twins SET first = ? WHERE first = ?", (heir, withdrawn))
        mark_counted(db, heir)
