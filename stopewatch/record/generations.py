"""The generations of travel-time tables. Only the newest keeps its recipe."""

from sqlite3 import Row

from stopewatch.record.folder import Database


def newest(db: Database) -> Row | None:
    return db.execute("SELECT * FROM generations ORDER BY number DESC LIMIT 1").fetchone()


def source(db: Database, number: int) -> tuple[int, int]:
    """The model version that a generation was built from, and the events that this model held."""
    row = db.execute("SELECT version, events FROM generations WHERE number = ?", (number,)).fetchone()
    return row[0], row[1]


def put(db: Database, number: int, version: int, events: int, recipe: bytes) -> None:
    db.execute("UPDATE generations SET recipe = NULL WHERE recipe IS NOT NULL")
    db.execute("INSERT OR REPLACE INTO generations VALUES (?, ?, ?, ?)", (number, version, events, recipe))
