"""This module routes notices to the addresses of `[[notify]]`, and records what each has been sent.

The notices go through the same outbox as those of webhooks, under the address's name. An address that has
been notified of an alert is also notified of what becomes of it, whatever its filters say by then.
"""

import json
from collections.abc import Mapping
from typing import Any

from stopewatch.record import notices
from stopewatch.record.folder import Database, get_fact, set_fact
from stopewatch.record.notices import Notice
from stopewatch.settings.connections import NotifySettings


def _zones(alert: Mapping[str, Any]) -> set[str]:
    return {name for name in (alert.get("zone"), *(alert.get("zones") or ())) if name}


def concerns(address: NotifySettings, alert: Mapping[str, Any]) -> bool:
    """Return whether an alert passes an address's filters on level, kind and zone.

    An alert with neither a zone nor a place, such as `no_events`, concerns every zone.
    """
    zones = _zones(alert)
    everywhere = not zones and alert.get("x") is None
    return (
        alert["level"] in (address.level, "alarm")
        and (address.kinds is None or alert["kind"] in address.kinds)
        and (address.zones is None or everywhere or not zones.isdisjoint(address.zones))
    )


def begin(db: Database) -> None:
    """Make a folder's first addresses start after the notices that were already posted to webhooks."""
    if get_fact(db, "notified") is None:
        set_fact(db, "notified", get_fact(db, "posted") or 0)


def unposted(db: Database) -> list[Notice]:
    return notices.after(db, get_fact(db, "notified") or 0)


def post(db: Database, addresses: list[NotifySettings]) -> None:
    """Put each new notice into the outbox of every address that is to receive it."""
    while new := unposted(db):
        for notice in new:
            for address in addresses:
                if not notice.is_silent and _is_news(db, address, notice):
                    tell(db, address.name, notice)
        set_fact(db, "notified", new[-1].seq)


def _is_news(db: Database, address: NotifySettings, notice: Notice) -> bool:
    alert, query = notice.body["data"], "SELECT zones, observed FROM told WHERE address = ? AND alert_id = ?"
    if (before := db.execute(query, (address.name, alert["id"])).fetchone()) is None:
        stands = (
            alert["active"] and alert["state"] != "shelved" and notice.body["type"] != "alert.acknowledged"
        )
        return stands and address.after_minutes is None and concerns(address, alert)
    # Only an address that was notified because nobody had acknowledged the alert is sent the acknowledgement.
    if notice.body["type"] == "alert.acknowledged":
        return address.after_minutes is not None
    if notice.body["type"] == "alert.updated":
        spread = not _zones(alert) <= set(json.loads(before["zones"]))
        return spread or (alert.get("observed") is not False) != before["observed"]
    return True


def has_been_told(db: Database, address: str, alert_id: str) -> bool:
    query = "SELECT 1 FROM told WHERE address = ? AND alert_id = ?"
    return db.execute(query, (address, alert_id)).fetchone() is not None


def tell(db: Database, address: str, notice: Notice) -> None:
    alert = notice.body["data"]
    state = json.dumps(sorted(_zones(alert))), alert.get("observed") is not False
    db.execute("INSERT OR REPLACE INTO told VALUES (?, ?, ?, ?)", (address, alert["id"], *state))
    db.execute("INSERT OR IGNORE INTO outbox (webhook, notice) VALUES (?, ?)", (address, notice.seq))


def unanswered_since(db: Database, alert_id: str) -> tuple[int, float] | None:
    """Return the number and time of the notice since which an alert has been an unacknowledged alarm.

    A condition that comes and goes does not start the count again.
    """
    first = None
    query = "SELECT seq, time, alert FROM notices WHERE alert_id = ? ORDER BY seq DESC"
    for seq, time, text in db.execute(query, (alert_id,)).fetchall():
        alert = json.loads(text)
        if alert["level"] != "alarm" or not alert["state"].endswith("unacknowledged"):
            break
        first = seq, time
    return first


def latest_notice(db: Database, alert_id: str) -> Notice:
    seq = db.execute("SELECT max(seq) FROM notices WHERE alert_id = ?", (alert_id,)).fetchone()[0]
    return notices.after(db, seq - 1, 1)[0]
