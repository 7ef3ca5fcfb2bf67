"""This module decides what becomes of alerts in a rebuild.

The alert of a large event depends on that event alone, so it is copied unchanged. An alert about the rock or
a sensor depends on the filter's state, and is active in the new folder only if the replay finds it again.
"""

import math
from typing import Any

from stopewatch.record import alerts
from stopewatch.record.folder import Database

_OF_THE_FILTER = ("velocity_change", "sensor_fault")


def copy_large_events(source: Database, target: Database) -> None:
    """Put the source's alerts of large events, with their history, in place of those that the replay raised.

    If the event is still pending in the source and the target has an alert for it, the target's alert stays.
    """
    query = "SELECT DISTINCT subject FROM alerts WHERE kind = 'large_event'"
    for (event_id,) in source.execute(query).fetchall():
        status = source.execute("SELECT status FROM events WHERE id = ?", (event_id,)).fetchone()
        if status and status[0] == "pending" and alerts.latest(target, "large_event", event_id):
            continue
        own = "FROM alerts WHERE kind = 'large_event' AND subject = ?"
        target.execute(f"DELETE FROM notices WHERE alert_id IN (SELECT id {own})", (event_id,))
        target.execute(f"DELETE {own}", (event_id,))
        for alert in source.execute(f"SELECT * {own} ORDER BY number", (event_id,)).fetchall():
            target.execute("DELETE FROM notices WHERE alert_id = ?", (alert["id"],))
            # The target may hold this alert under another subject.
            target.execute("DELETE FROM alerts WHERE id = ?", (alert["id"],))
            _insert(target, "alerts", dict(alert) | {"number": None})
            for notice in source.execute(
                "SELECT * FROM notices WHERE alert_id = ? ORDER BY seq", (alert["id"],)
            ):
                _insert(target, "notices", dict(notice) | {"seq": None})


def _insert(db: Database, table: str, row: dict[str, Any]) -> None:
    db.execute(
        f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", [*row.values()]
    )


def not_found_again(source: Database, target: Database) -> list[dict[str, Any]]:
    """Return the source's active rock and sensor alerts that the target lacks, or has at a lower level."""
    found = _standing(target)
    return [old for old in _standing(source) if not any(_is_same(old, new) for new in found)]


def _standing(db: Database) -> list[dict[str, Any]]:
    return [
        alerts.describe(row)
        for row in alerts.open_alerts(db)
        if row["active"] and row["kind"] in _OF_THE_FILTER
    ]


def _is_same(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Return whether `new` is the same alert as `old`, at no lower a level.

    Two velocity changes are the same if they have one sign, and the centre of one lies within the other.
    """
    if old["kind"] != new["kind"] or (old["level"], new["level"]) == ("alarm", "caution"):
        return False
    if old["kind"] == "sensor_fault":
        return old["sensor"] == new["sensor"]
    apart = math.dist(*([alert[axis] for axis in "xyz"] for alert in (old, new)))
    return old["change"] * new["change"] > 0 and apart <= max(old["radius"], new["radius"])
