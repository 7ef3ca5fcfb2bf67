"""A withdrawn event stays in the record as rejected, and is left out of rates, searches and replays.

What the filter has already learnt from its picks cannot be taken back, except by a rebuild.
"""

from stopewatch.events import WITHDRAWN
from stopewatch.record import alerts, twins
from stopewatch.record.folder import Database, get_fact, set_fact


def withdraw(db: Database, event_id: str, who: str | None, now: float) -> bool:
    """Withdraw a stored event. Return False if it had been withdrawn before."""
    if not db.execute("INSERT OR IGNORE INTO withdrawals VALUES (?, ?, ?)", (event_id, now, who)).rowcount:
        return False
    db.execute("UPDATE events SET status = 'rejected', reason = ? WHERE id = ?", (WITHDRAWN, event_id))
    twins.pass_on(db, event_id)
    set_fact(db, "last_withdrawal", now)
    return True


def last_time(db: Database) -> float | None:
    """Return when an event was last withdrawn, in seconds since 1970."""
    return get_fact(db, "last_withdrawal")


def copy(source: Database, target: Database) -> None:
    """Withdraw in the target those of its events that are withdrawn in the source."""
    for event_id, time, who in source.execute("SELECT id, time, who FROM withdrawals").fetchall():
        stored = target.execute("SELECT 1 FROM events WHERE id = ?", (event_id,)).fetchone()
        if stored and withdraw(target, event_id, who, time) and not twins.first_of(target, event_id):
            clear_alert(target, event_id, who, time)


def clear_alert(db: Database, event_id: str, who: str | None, now: float) -> None:
    if (alert := alerts.latest(db, "large_event", event_id)) and alert["active"]:
        alerts.retract(db, alert, "The event has been withdrawn.", who, now)
