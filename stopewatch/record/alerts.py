"""Alerts change state as in ISA-18.2. Every transition is logged as a notice, in the same transaction.

    condition starts -> unacknowledged --acknowledge--> acknowledged --condition ends--> closed
                             | condition ends
                        cleared_unacknowledged --acknowledge--> closed

A shelved alert is silent until its time is up. A rise in level makes any open alert unacknowledged again, and
so does a velocity change that grows in magnitude or radius, or enters another zone. A velocity change that is
accepted as the new normal is closed, from any state.
"""

import json
import uuid
from collections.abc import Callable
from sqlite3 import Row
from typing import Any, Literal

from stopewatch.alerts.finding import Finding, Kind, Level
from stopewatch.errors import StopewatchError
from stopewatch.events import format_time
from stopewatch.record.folder import Database

State = Literal["unacknowledged", "acknowledged", "cleared_unacknowledged", "shelved", "closed"]
Action = Literal[
    "raised",
    "escalated",
    "eased",
    "updated",
    "cleared",
    "returned",
    "acknowledged",
    "shelved",
    "unshelved",
    "accepted",
    "reopened",
]
# These kinds report an occurrence and not a lasting condition, so they stay active until acknowledged.
_LATCHED = ("large_event", "analysis_refused")
_NEWSWORTHY = 0.25  # An alert's size must change by this fraction to be announced again.
# A velocity change needs acknowledging again once its magnitude or radius has grown by this factor. A new fit
# alone seldom changes either by so much.
_GROWN = 1.5
_JOINED = "The rock has not gone back: this change has joined a neighbouring one, whose alert stands."


class WrongState(StopewatchError):
    """The alert's state does not allow the requested action."""


def describe(row: Row) -> dict[str, Any]:
    times = {
        key: row[key] and format_time(row[key]) for key in ("raised", "updated", "cleared", "shelved_until")
    }
    plain = {key: row[key] for key in ("id", "kind", "state", "level")}
    return plain | {"active": bool(row["active"])} | times | json.loads(row["details"])


def describe_unrecorded(finding: Finding, raised: float) -> dict[str, Any]:
    """Describe the alert that a finding would raise, in the form that `describe` gives."""
    plain = {"id": finding.id, "kind": finding.kind, "state": "unacknowledged", "level": finding.level}
    times = dict.fromkeys(("raised", "updated"), format_time(raised))
    return (
        plain | {"active": True, "cleared": None, "shelved_until": None} | times | json.loads(finding.text())
    )


def find(db: Database, alert_id: str) -> Row | None:
    return db.execute("SELECT * FROM alerts WHERE id = ?", (alert_id,)).fetchone()


def open_alerts(db: Database) -> list[Row]:
    return db.execute("SELECT * FROM alerts INDEXED BY alerts_open WHERE state != 'closed'").fetchall()


def active_levels(db: Database) -> dict[tuple[str, str], Level]:
    """Return the level of each active alert, by kind and subject."""
    return {(row["kind"], row["subject"]): row["level"] for row in open_alerts(db) if row["active"]}


def page(
    db: Database, kind: str | None, state: str | None, before: int | None, limit: int
) -> list[dict[str, Any]]:
    """Return a page of alerts, newest first. `state` may also be "open", which is any but closed."""
    index = "open" if state == "open" else "by_state" if state not in (None, "closed") else kind and "by_kind"
    tests = ["number < :before", "kind = :kind" if kind else "1"]
    tests.append("state != 'closed'" if state == "open" else "state = :state" if state else "1")
    rows = db.execute(
        f"""SELECT * FROM alerts {f"INDEXED BY alerts_{index}" if index else ""}
        WHERE {" AND ".join(tests)} ORDER BY number DESC LIMIT :limit""",
        {"kind": kind, "state": state, "before": 2**63 - 1 if before is None else before, "limit": limit},
    )
    return [describe(row) | {"key": row["number"]} for row in rows]


def of_span(db: Database, first: float, last: float) -> list[Row]:
    """Return the alerts that are open or were open in a time span, with the most serious first.

    Velocity changes that were raised after the span are included. Times are in seconds since 1970.
    """
    closed = db.execute(
        """SELECT * FROM alerts INDEXED BY alerts_by_update WHERE updated >= ?1 AND state = 'closed'
        AND (raised < ?2 OR (kind = 'velocity_change' AND raised >= ?1))""",
        (first, last),
    ).fetchall()
    rock = ("velocity_change", "large_event", "noise_change")
    return sorted(
        open_alerts(db) + closed,
        key=lambda row: (row["kind"] not in rock, not row["active"], row["level"], -row["number"]),
    )


def reconcile(db: Database, kinds: tuple[Kind, ...], findings: list[Finding], now: float) -> None:
    """Raise, update and clear the alerts of these kinds, so that they match the complete list `findings`."""
    standing = {(row["kind"], row["subject"]): row for row in open_alerts(db) if row["kind"] in kinds}
    for finding in findings:
        if row := standing.pop((finding.kind, finding.subject), None):
            _continue(db, row, finding, now)
        else:
            _raise(db, finding, now)
    joined = {(finding.kind, subject) for finding in findings for subject in finding.joined}
    for key, row in standing.items():
        if row["active"] and key in joined:
            details = json.loads(row["details"])
            details |= {"message": f"{_JOINED} {details['message']}", "joined": True}
            _clear(db, row, now, why=_JOINED, details=json.dumps(details))
        elif row["active"]:
            _clear(db, row, now)


def _clear(
    db: Database, row: Row, now: float, who: str | None = None, why: str | None = None, **columns: Any
) -> None:
    state = {"unacknowledged": "cleared_unacknowledged", "acknowledged": "closed"}.get(row["state"])
    columns |= {"state": state or row["state"], "active": False, "cleared": now}
    _move(db, row["id"], "cleared", now, who, why, **columns)


def latest(db: Database, kind: Kind, subject: str) -> Row | None:
    """Return the newest alert about a subject, whether it is open or closed."""
    query = "SELECT * FROM alerts WHERE kind = ? AND subject = ? ORDER BY number DESC"
    return db.execute(query, (kind, subject)).fetchone()


def as_last_announced(db: Database, row: Row) -> dict[str, Any]:
    """Return an alert as it was at its last notice other than an update, since small updates may add up."""
    query = "SELECT alert FROM notices WHERE alert_id = ? AND action != 'updated' ORDER BY seq DESC"
    notice = db.execute(query, (row["id"],)).fetchone()
    return json.loads(notice[0]) if notice else describe(row)


def report_once(db: Database, finding: Finding, now: float) -> None:
    """Raise an alert for an occurrence, or update its open alert. A closed one is not raised again."""
    if (row := latest(db, finding.kind, finding.subject)) is None:
        _raise(db, finding, now)
    elif row["state"] != "closed":
        _continue(db, row, finding, now)


def report_anew(db: Database, finding: Finding, now: float) -> None:
    """Report an occurrence so that it needs acknowledging, whatever became of an earlier alert for it."""
    row = latest(db, finding.kind, finding.subject)
    if row is None or row["state"] == "closed":
        _raise(db, finding, now)
    else:
        _continue(db, row, finding, now, graver=bool(row["active"]))


def retract(db: Database, row: Row, why: str, who: str | None, now: float) -> None:
    """Clear the alert of an occurrence that did not happen as reported. `why` is a sentence."""
    details = json.loads(row["details"])
    details |= {"message": f"{details['message']} {why}", "retracted": True}
    _clear(db, row, now, who, why, details=json.dumps(details))


def change_subject(db: Database, row: Row, subject: str) -> None:
    db.execute("UPDATE alerts SET subject = ? WHERE id = ?", (subject, row["id"]))


def _raise(db: Database, finding: Finding, now: float) -> None:
    alert_id = finding.id or str(uuid.uuid4())
    db.execute(
        """INSERT INTO alerts (id, kind, subject, state, level, active, raised, updated, announced, details)
        VALUES (?, ?, ?, 'unacknowledged', ?, 1, ?, ?, ?, ?)""",
        (alert_id, finding.kind, finding.subject, finding.level, now, now, finding.size, finding.text()),
    )
    _move(db, alert_id, "raised", now)


def _continue(db: Database, row: Row, finding: Finding, now: float, *, graver: bool = False) -> None:
    news: dict[str, Any] = {
        "level": finding.level,
        "details": finding.text(),
        "announced": finding.size,
        "active": True,
    }
    shelved = row["state"] == "shelved"
    if graver or (row["level"], finding.level) == ("caution", "alarm") or _has_grown(db, row, finding):
        _move(
            db, row["id"], "escalated", now, **news, state="unacknowledged", cleared=None, shelved_until=None
        )
    elif not row["active"]:
        _move(
            db,
            row["id"],
            "returned",
            now,
            **news,
            state="shelved" if shelved else "unacknowledged",
            cleared=None,
        )
    elif row["level"] != finding.level:
        _move(db, row["id"], "eased", now, **news)
    elif _is_news(row, finding):
        _move(db, row["id"], "updated", now, **news)
    elif row["details"] != news["details"]:
        db.execute(
            "UPDATE alerts SET details = ?, updated = ? WHERE id = ?", (news["details"], now, row["id"])
        )


def _has_grown(db: Database, row: Row, finding: Finding) -> bool:
    """Return whether a velocity change has grown or entered a zone since it was acknowledged or shelved."""
    if (
        finding.kind != "velocity_change"
        or not row["active"]
        or row["state"] not in ("acknowledged", "shelved")
    ):
        return False
    seen, now = as_last_announced(db, row), finding.details
    return _enters_a_zone(seen, now) or any(
        seen.get(size) and abs(now.get(size, 0)) > _GROWN * abs(seen[size]) for size in ("change", "radius")
    )


def _enters_a_zone(before: dict[str, Any], now: dict[str, Any]) -> bool:
    return bool(set(now.get("zones") or ()) - set(before.get("zones") or ()))


def _is_news(row: Row, finding: Finding) -> bool:
    """Return whether a finding needs a notice: its size or `observed` has changed, or it entered a zone."""
    told = json.loads(row["details"])
    if told.get("observed", True) != finding.details.get("observed", True) or _enters_a_zone(
        told, finding.details
    ):
        return True
    if finding.kind == "large_event":
        return any(told.get(size) != finding.details.get(size) for size in ("magnitude", "energy"))
    announced = row["announced"]
    return bool(announced and finding.size and abs(finding.size - announced) > _NEWSWORTHY * abs(announced))


def acknowledge(db: Database, row: Row, who: str, why: str | None, now: float) -> None:
    """Acknowledge an alert. Doing so twice changes nothing, so that a retried request is harmless."""
    if row["state"] == "shelved":
        raise WrongState("the alert is shelved; unshelve it first")
    if row["state"] in ("acknowledged", "closed"):
        return
    if row["active"] and row["kind"] not in _LATCHED:
        _move(db, row["id"], "acknowledged", now, who, why, state="acknowledged")
    else:
        _move(
            db,
            row["id"],
            "acknowledged",
            now,
            who,
            why,
            state="closed",
            active=False,
            cleared=row["cleared"] or now,
        )


def close_as_accepted(db: Database, row: Row, who: str, why: str, now: float) -> None:
    """Close an alert whose condition is the new normal. It has not ended, so no clearing is reported."""
    _move(db, row["id"], "accepted", now, who, why, state="closed", active=False, shelved_until=None)


def shelve(db: Database, row: Row, who: str, why: str, until: float, now: float) -> None:
    if row["state"] == "closed":
        raise WrongState("the alert is closed")
    _move(db, row["id"], "shelved", now, who, why, state="shelved", shelved_until=until)


def unshelve(db: Database, row: Row, who: str | None, why: str | None, now: float) -> None:
    if row["state"] != "shelved":
        raise WrongState("the alert is not shelved")
    state = "unacknowledged" if row["active"] else "closed"
    _move(db, row["id"], "unshelved", now, who, why, state=state, shelved_until=None)


def expire_shelves(db: Database, now: float, is_over: Callable[[Row], bool] = lambda _: False) -> None:
    """Unshelve each alert whose time is up, by the machine's clock or by another that `is_over` reads."""
    for row in open_alerts(db):
        if row["state"] == "shelved" and (row["shelved_until"] <= now or is_over(row)):
            unshelve(db, row, None, "its time on the shelf is up", now)


def _move(
    db: Database,
    alert_id: str,
    action: Action,
    now: float,
    who: str | None = None,
    why: str | None = None,
    **columns: Any,
) -> None:
    columns["updated"] = now
    assignments = ", ".join(f"{name} = :{name}" for name in columns)
    db.execute(f"UPDATE alerts SET {assignments} WHERE id = :id", columns | {"id": alert_id})
    row = db.execute("SELECT * FROM alerts WHERE id = ?", (alert_id,)).fetchone()
    db.execute(
        "INSERT INTO notices (id, alert_id, time, action, who, why, alert) VALUES (?, ?, ?, ?, ?, ?, ?)",
        (f"msg_{uuid.uuid4().hex}", alert_id, now, action, who, why, json.dumps(describe(row))),
    )
