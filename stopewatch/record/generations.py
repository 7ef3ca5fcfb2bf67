"""This module stores the generations of travel-time tables. Only the newest keeps its recipe."""

import json
from sqlite3 import Row

from stopewatch.record.folder import Database


def newest(db: Database) -> Row | None:
    return db.execute("SELECT * FROM generations ORDER BY number DESC LIMIT 1").fetchone()


def put(
    db: Database, number: int, version: int, events: int, recipe: bytes, solved: list[tuple[int, int, int]]
) -> None:
    """Store a new generation of tables.

    `version` is that of the model that gave the metrics, and `events` is the model's count of events when the
    tables were last renewed for drift.

    `solved` has the number, the model version and the site version of each table that is new.
    """
    db.execute("UPDATE generations SET recipe = NULL WHERE number = (SELECT max(number) FROM generations)")
    row = number, version, events, recipe, json.dumps(solved, separators=(",", ":"))
    db.execute(
        "INSERT INTO generations (number, version, events, recipe, solved) VALUES (?, ?, ?, ?, ?)", row
    )
