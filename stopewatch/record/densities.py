"""This module stores the requests for events' full location probability densities, and their results."""

import json
from sqlite3 import Row
from typing import Any

import numpy as np

from stopewatch.record.folder import Database
from stopewatch.results import Result

MOST_WAITING = 200
# A location is doubtful if it used fewer picks than the first number, or a smaller fraction of its picks than
# the second, or if its largest standard deviation exceeds the third times the prior's range.
_FEW_PICKS, _USED_SHARE, _LOOSE = 10, 0.7, 0.125


def is_doubtful(result: Result, reach: float) -> bool:
    """Return whether the quick location, which takes one peak as a Gaussian, may mislead.

    `reach` is the range of the prior in metres.
    """
    if result.location is None or not np.any(result.location.covariance):
        return False
    used = sum(pick.disposition == "used" for pick in result.picks)
    wild = sum(pick.disposition == "outlier" for pick in result.picks)
    loose = np.linalg.eigvalsh(result.location.covariance)[-1] > (_LOOSE * reach) ** 2
    return bool(used < max(_FEW_PICKS, _USED_SHARE * (used + wild)) or loose)


def ask(db: Database, seq: int, likelihood: str, *, by_hand: bool) -> bool:
    """Request a revision's full location. A request `by_hand` replaces any earlier result.

    Return False if too many requests of the same origin, manual or automatic, are waiting.
    """
    count = db.execute("SELECT count(*) FROM densities WHERE result IS NULL AND by_hand = ?", (by_hand,))
    if count.fetchone()[0] >= MOST_WAITING:
        return False
    verb = "REPLACE" if by_hand else "IGNORE"
    db.execute(f"INSERT OR {verb} INTO densities VALUES (?, ?, ?, NULL)", (seq, likelihood, by_hand))
    return True


def current_seq(db: Database, event_id: str) -> int | None:
    row = db.execute("SELECT seq FROM events WHERE id = ?", (event_id,)).fetchone()
    return row and row[0]


def waiting(db: Database, limit: int) -> list[Row]:
    query = """SELECT seq, likelihood, unzipped(body) FROM densities JOIN revisions USING (seq)
        WHERE result IS NULL ORDER BY by_hand DESC, seq LIMIT ?"""
    return db.execute(query, (limit,)).fetchall()


def settle(db: Database, seq: int, likelihood: str, result: dict[str, Any]) -> None:
    query = "UPDATE densities SET result = ? WHERE seq = ? AND likelihood = ?"
    db.execute(query, (json.dumps(result, separators=(",", ":")), seq, likelihood))


def get(db: Database, seq: int) -> dict[str, Any]:
    query = "SELECT likelihood, unzipped(result) result FROM densities WHERE seq = ?"
    row = db.execute(query, (seq,)).fetchone()
    if row is None:
        return {"status": "not_asked"}
    result = json.loads(row["result"] or "{}")
    status = "failed" if "reason" in result else "done" if result else "pending"
    return {"status": status, "likelihood": row["likelihood"]} | result
