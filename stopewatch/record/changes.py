"""This module stores each detected velocity change's evidence, and whether it has been accepted.

A change is identified by its number, called its track. Acceptances and reopenings form one append-only list
of decisions. The filter applies the decisions about one change in order, one step for each, so a replay of
its steps meets them in the same order.
"""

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
    """Close a velocity change's alert, and have the filter take it as normal. A repeat changes nothing."""
    if alert["kind"] != "velocity_change":
        raise alerts.WrongState("only a velocity change can be accepted")
    if int(alert["subject"]) in accepted(db) and alert["state"] == "closed":
        return
    if not alert["active"]:
        raise alerts.WrongState("the rock has gone back, so there is nothing to accept")
    db.execute("INSERT INTO acceptances (track) VALUES (?)", (int(alert["subject"]),))
    alerts.close_as_accepted(db, alert, who, why, now)


def reopen(db: Database, alert: Row, who: str, why: str, now: float) -> None:
    """Undo an acceptance, so that the alert is active and unacknowledged. A repeat changes nothing."""
    query = "SELECT action FROM notices WHERE alert_id = ? AND action IN ('accepted', 'reopened')"
    decided = [row[0] for row in db.execute(f"{query} ORDER BY seq", (alert["id"],))]
    if not decided:
        raise alerts.WrongState("only a velocity change that has been accepted can be reopened")
    if decided[-1] == "reopened":
        return
    if any(
        (row["kind"], row["subject"]) == (alert["kind"], alert["subject"]) for row in alerts.open_alerts(db)
    ):
        raise alerts.WrongState("another alert is already open for this change")
    db.execute("INSERT INTO acceptances (track, reopens) VALUES (?, 1)", (int(alert["subject"]),))
    alerts._move(db, alert["id"], "reopened", now, who, why, state="unacknowledged", active=True)


def accepted(db: Database) -> set[int]:
    """Return the tracks whose last decision is an acceptance."""
    last = "SELECT max(number) FROM acceptances GROUP BY track"
    rows = db.execute(f"SELECT track FROM acceptances WHERE NOT reopens AND number IN ({last})")
    return {row[0] for row in rows}


def accepted_at(db: Database, version: int | None) -> list[int]:
    """Return the tracks accepted at a model version, or with None those that the filter is to accept next."""
    return _decided_at(db, version, reopens=False)


def reopened_at(db: Database, version: int | None) -> list[int]:
    """Return the tracks reopened at a model version, or with None those that the filter is to reopen next."""
    return _decided_at(db, version, reopens=True)


def _decided_at(db: Database, version: int | None, *, reopens: bool) -> list[int]:
    first = "SELECT min(number) FROM acceptances WHERE version IS ? GROUP BY track"
    query = f"SELECT track FROM acceptances WHERE number IN ({first}) AND reopens = ? ORDER BY track"
    return [row[0] for row in db.execute(query, (version, reopens))]


def mark_taken(db: Database, tracks: list[int], version: int) -> None:
    _mark(db, tracks, version, reopens=False)


def mark_reopened(db: Database, tracks: list[int], version: int) -> None:
    _mark(db, tracks, version, reopens=True)


def _mark(db: Database, tracks: list[int], version: int, *, reopens: bool) -> None:
    db.executemany(
        """UPDATE acceptances SET version = ? WHERE number =
        (SELECT min(number) FROM acceptances WHERE track = ? AND reopens = ? AND version IS NULL)""",
        [(version, track, reopens) for track in tracks],
    )


def as_decided(db: Database, findings: list[alerts.Finding]) -> list[alerts.Finding]:
    """Return the filter's velocity changes, but let one with a waiting decision follow its stored alert.

    The filter lacks a reopened change until its step, so it would otherwise be reported as cleared.
    """
    waiting = {str(row[0]) for row in db.execute("SELECT track FROM acceptances WHERE version IS NULL")}
    kept = [finding for finding in findings if finding.subject not in waiting]
    for row in alerts.open_alerts(db) if waiting else []:
        if row["kind"] == "velocity_change" and row["subject"] in waiting and row["active"]:
            details = json.loads(row["details"])
            message = details.pop("message")
            kept.append(
                alerts.Finding(row["kind"], row["subject"], row["level"], message, details, row["announced"])
            )
    return kept


def keep_timeline(db: Database, track: int, spans: list["Span"]) -> None:
    rows = [asdict(span) for span in spans]
    text = json.dumps([{"time": format_time(row.pop("seconds"))} | row for row in rows])
    db.execute("INSERT OR REPLACE INTO timelines VALUES (?, ?)", (track, text))


def timeline(db: Database, track: int) -> list[dict[str, Any]]:
    row = db.execute("SELECT spans FROM timelines WHERE track = ?", (track,)).fetchone()
    return json.loads(row[0]) if row else []
