"""Bookmarks record how far each follower has read its source.

They are stored with the events, so that the two agree in a backup.
"""

from stopewatch.record.folder import Database


def read(db: Database, source: str) -> dict[str, str]:
    return dict(db.execute("SELECT key, value FROM bookmarks WHERE source = ?", (source,)).fetchall())


def write(db: Database, source: str, changes: list[tuple[str, str | None]]) -> None:
    """Set a source's bookmarks from pairs of a key and a value. A value of None deletes its key."""
    for key, value in changes:
        if value is None:
            db.execute("DELETE FROM bookmarks WHERE source = ? AND key = ?", (source, key))
        else:
            db.execute("INSERT OR REPLACE INTO bookmarks VALUES (?, ?, ?)", (source, key, value))
