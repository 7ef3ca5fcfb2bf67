"""This module records when each sender's last events were received, and the times that it gave them."""

from stopewatch.record.folder import Database

_KEPT = 600  # This many requests are kept for each sender, which is ten minutes at one a second.


def note(db: Database, sender: str | None, received: float, time: float) -> None:
    """Note a request that brought new events, of which the newest is dated `time`."""
    sender = sender or ""
    query = "SELECT coalesce(max(number), 0) + 1 FROM receipts WHERE sender = ?"
    number = db.execute(query, (sender,)).fetchone()[0]
    db.execute("INSERT INTO receipts VALUES (?, ?, ?, ?)", (sender, number, received, time))
    db.execute("DELETE FROM receipts WHERE sender = ? AND number <= ?", (sender, number - _KEPT))


def receipts(db: Database) -> dict[str, list[tuple[float, float]]]:
    """Return, by sender and oldest first, when each request came and the time of its newest event.

    Both are in seconds since 1970.
    """
    found: dict[str, list[tuple[float, float]]] = {}
    query = "SELECT sender, received, time FROM receipts ORDER BY sender, number"
    for sender, received, time in db.execute(query):
        found.setdefault(sender, []).append((received, time))
    return found
