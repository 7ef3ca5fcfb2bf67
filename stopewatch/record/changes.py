"""What is kept of each declared change beside its alert: its evidence, and whether it has been accepted."""

import json
from dataclasses import asdict
from sqlite3 import Row
from typing import TYPE_CHECKING, Any

from stopewatch.events import format_time
from stopewatch.record import alerts
from stopewatch.record.folder import Database

if TYPE_CHECKING:
    from stopewatch.changes.timeline import Span


def accept(db: Database, alert: Row, who: str, why: str, now: float) -> None:
    """Close a velocity change's alert, and have the filter take it as normal. Twice changes nothing."""
    if alert["kind"] != "velocity_change":
        raise alerts.WrongState("only a velocity change can be accepted")
    if int(alert["subject"]) in accepted(db) and alert["state"] == "closed":
        return
    if not alert["active"]:
        raise alerts.WrongState("the rock has gone back, so there is nothing to accept")
    db.execute("INSERT INTO acceptances (track) VALUES (?)", (int(alert["subject"]),))
    alerts.close_as_accepted(db, alert, who, why, now)


def accepted(db: Database) -> set[int]:
    return {row[0] for row in db.execute("SELECT track FROM acceptances")}


def accepted_at(db: Database, version: int | None) -> list[int]:
    """The tracks that this step of the filter took in; with None, those that wait for one."""
    return [
        row[0]
        for row in db.execute("SELECT track FROM acceptances WHERE version IS ? ORDER BY 1", (version,))
    ]


def mark_taken(db: Database, tracks: list[int], version: int) -> None:
    db.executemany(
        "UPDATE acceptances SET version = ? WHERE track = ?", [(version, track) for track in tracks]
    )


def keep_timeline(db: Database, track: int, spans: list["Span"]) -> None:
    rows = [asdict(span) for span in spans]
    text = json.dumps([{"time": format_time(row.pop("seconds"))} | row for row in rows])
    db.execute("INSERT OR REPLACE INTO timelines VALUES (?, ?)", (track, text))


def timeline(db: Database, track: int) -> list[dict[str, Any]]:
    row = db.execute("SELECT spans FROM timelines WHERE track = ?", (track,)).fetchone()
    return json.loads(row[0]) if row else []
