"""This module holds the log of what happened to alerts, and the outbox that takes it to webhooks."""

import json
from dataclasses import dataclass
from sqlite3 import Row
from typing import Any

from stopewatch.events import format_time
from stopewatch.record.folder import Database, get_fact, set_fact

_LONGEST_WAIT = 5.0  # At first, attempts to deliver a notice are at most this many seconds apart.
_NEWS_FOR = 720  # This many attempts take an hour. After that there is one a minute.
# No retry is put off for more seconds than this, so a later date is from another clock.
_FURTHEST_DUE = 130.0
# A notice whose content is refused this many times no longer holds up the next one of its alert.
_REFUSALS = 3


@dataclass(frozen=True)
class Notice:
    seq: int
    id: str
    body: dict[str, Any]

    @property
    def is_silent(self) -> bool:
        """Return whether the notice is logged but not delivered, because its alert is already shelved."""
        return self.body["data"]["state"] == "shelved" and self.body["type"] != "alert.shelved"


def _notice(row: Row) -> Notice:
    body = {"type": f"alert.{row['action']}", "timestamp": format_time(row["time"])}
    return Notice(
        row["seq"],
        row["id"],
        body | {"by": row["who"], "reason": row["why"], "data": json.loads(row["alert"])},
    )


def newest(db: Database) -> int:
    return db.execute("SELECT coalesce(max(seq), 0) FROM notices").fetchone()[0]


def after(db: Database, seq: int, limit: int = 200) -> list[Notice]:
    return [
        _notice(row)
        for row in db.execute("SELECT * FROM notices WHERE seq > ? ORDER BY seq LIMIT ?", (seq, limit))
    ]


def of_alert(db: Database, alert_id: str, seq: int, limit: int) -> list[Notice]:
    rows = db.execute(
        "SELECT * FROM notices WHERE alert_id = ? AND seq > ? ORDER BY seq LIMIT ?", (alert_id, seq, limit)
    )
    return [_notice(row) for row in rows]


def highest_level(db: Database, alert_id: str) -> str:
    rows = db.execute("SELECT alert FROM notices WHERE alert_id = ? AND action != 'updated'", (alert_id,))
    return min(json.loads(row[0])["level"] for row in rows)  # "alarm" sorts before "caution".


def latest_steps(db: Database, alert_id: str, count: int) -> list[Row]:
    """Return the last `count` actions on an alert, oldest first, leaving out mere updates."""
    query = """SELECT time, action, who, why FROM notices WHERE alert_id = ? AND action != 'updated'
        ORDER BY seq DESC LIMIT ?"""
    return db.execute(query, (alert_id, count)).fetchall()[::-1]


def unposted(db: Database) -> list[Notice]:
    return after(db, get_fact(db, "posted") or 0)


def post(db: Database, webhooks: list[str]) -> None:
    """Put each new notice into the outbox of every webhook."""
    for notice in unposted(db):
        if not notice.is_silent:
            db.executemany(
                "INSERT INTO outbox (webhook, notice) VALUES (?, ?)",
                [(name, notice.seq) for name in webhooks],
            )
        set_fact(db, "posted", notice.seq)


def due(db: Database, webhook: str, now: float) -> list[Notice]:
    """Return the notices that are due for delivery to a webhook.

    Only each alert's first waiting notice is given, so that none can overtake an earlier one.

    `now` is by the monotonic clock, which starts again when the machine does.
    """
    rows = db.execute(
        """SELECT * FROM outbox JOIN notices ON seq = notice WHERE webhook = ?1
        AND (due <= ?2 OR due > ?2 + ?3) AND notice IN
        (SELECT min(seq) FROM outbox CROSS JOIN notices ON seq = notice WHERE webhook = ?1 GROUP BY alert_id)
        ORDER BY seq LIMIT 200""",
        (webhook, now, _FURTHEST_DUE),
    )
    return [_notice(row) for row in rows]


def delivered(db: Database, webhook: str, notice: Notice) -> None:
    db.execute("DELETE FROM outbox WHERE webhook = ? AND notice = ?", (webhook, notice.seq))


def failed(db: Database, webhook: str, notice: Notice, error: str, retry_from: float) -> None:
    db.execute(
        """UPDATE outbox SET attempts = attempts + 1, error = ?,
        due = ? + CASE WHEN attempts < ? THEN min(attempts + 1, ?) ELSE 60 END
        WHERE webhook = ? AND notice = ?""",
        (error, retry_from, _NEWS_FOR, _LONGEST_WAIT, webhook, notice.seq),
    )


def pass_over(db: Database, webhook: str, notice: Notice) -> bool:
    """Drop a notice that keeps being refused, if a later one of its alert waits. Return whether it did.

    The later notice carries the alert's whole state.
    """
    return bool(
        db.execute(
            """DELETE FROM outbox WHERE webhook = ?1 AND notice = ?2 AND attempts >= ?3 AND EXISTS
            (SELECT 1 FROM notices JOIN outbox later ON later.webhook = ?1 AND later.notice = seq
            WHERE alert_id = ?4 AND seq > ?2)""",
            (webhook, notice.seq, _REFUSALS, notice.body["data"]["id"]),
        ).rowcount
    )


def undelivered(db: Database, webhook: str) -> tuple[int, float | None, str | None]:
    """Return how many notices wait for a webhook, since when, and the oldest one's last error."""
    query = "SELECT count(*), min(time), error FROM outbox JOIN notices ON seq = notice WHERE webhook = ?"
    count, since, error = db.execute(query, (webhook,)).fetchone()
    return count, since, error
