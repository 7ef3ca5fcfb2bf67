"""This module archives and deletes old data, and estimates how long the disk will last.

Archiving compresses, and loses nothing. Deleting happens only at an age that the site file states. Both go
through the revisions in order, a few at a time, and note in a fact how far they have come.
"""

import json
import shutil
import zlib
from collections.abc import Callable
from contextlib import closing
from typing import Any

from stopewatch.record.folder import Database, DataFolder, Taken, get_fact, set_fact, unzipped
from stopewatch.settings.upkeep import RetentionSettings

DAY = 86400.0
_AT_ONCE = 200  # This many revisions take a few tens of milliseconds, during which no other writer can write.
_TEXT_COLUMNS = {"revisions": "body", "pick_results": "picks", "densities": "result"}
_SAMPLE_SECONDS, _TREND_SECONDS = 3600.0, 7 * DAY  # A trend over a week evens out the shifts.
_SHORTEST_TREND = DAY  # A shorter trend would extrapolate a swarm, or a first upload of old events.


def _rewrite(db: Database, table: str, first: int, last: int, change: Callable[[str], str | bytes]) -> None:
    """Apply `change` to a table's text column, for the revisions from `first` to `last`.

    Rows are deleted and put back, because SQLite frees no page for rows that only shrink.
    """
    column, span = _TEXT_COLUMNS[table], "seq BETWEEN ? AND ?"
    rows: list[dict[str, Any]] = [
        dict(row) for row in db.execute(f"SELECT * FROM {table} WHERE {span}", (first, last))
    ]
    db.execute(f"DELETE FROM {table} WHERE {span}", (first, last))
    for row in rows:
        row[column] = row[column] and change(unzipped(row[column]))
        db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", tuple(row.values()))


def _archive(db: Database, first: int, last: int) -> None:
    for table in _TEXT_COLUMNS:
        _rewrite(db, table, first, last, lambda text: zlib.compress(text.encode()))


def _delete_picks(db: Database, first: int, last: int) -> None:
    _rewrite(db, "revisions", first, last, lambda body: json.dumps(json.loads(body) | {"picks": []}))
    _rewrite(db, "pick_results", first, last, lambda _: "[]")


def _delete_densities(db: Database, first: int, last: int) -> None:
    db.execute("DELETE FROM densities WHERE seq BETWEEN ? AND ? AND NOT by_hand", (first, last))


def _next_span(db: Database, after: int, before_time: float, now: float) -> int:
    """Return the last of the next few revisions that are old enough, and come before every pending one.

    One that was received while the machine's clock was ahead is as old as the revisions that follow it.
    """
    rows = db.execute(
        """SELECT seq, received FROM revisions WHERE seq > ?1 AND received <= ?3 AND seq < coalesce(
        (SELECT min(seq) FROM events INDEXED BY events_pending WHERE status = 'pending'), 1 << 62)
        ORDER BY seq LIMIT ?2""",
        (after, _AT_ONCE, now),
    ).fetchall()
    last = after
    for seq, received in rows:
        if received >= before_time:
            break
        last = seq
    return last


def tidy(folder: DataFolder, settings: RetentionSettings, now: float) -> bool:
    """Do a little of the archiving and deleting that is due. Return False if none is, or during a backup."""
    rules = (
        ("archived_to", settings.archive_days, _archive),
        ("picks_deleted_to", settings.picks_days, _delete_picks),
        ("densities_deleted_to", settings.densities_days, _delete_densities),
    )
    worked = False
    try:
        turn = folder.lock("backup", patience=0)
    except Taken:
        return False
    with closing(turn):
        for fact, days, apply in rules:
            done = get_fact(folder.db, fact) or 0
            if days and (last := _next_span(folder.db, done, now - DAY * days, now)) > done:
                with folder.writing() as db:
                    apply(db, done + 1, last)
                    set_fact(db, fact, last)
                worked = True
    return worked


def free_megabytes(folder: DataFolder) -> float:
    return shutil.disk_usage(folder.path).free / 1e6


def record_megabytes(db: Database) -> tuple[float, float]:
    """Return the megabytes that the record uses, and the free megabytes inside its file."""
    size, pages, spare = (
        db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_size", "page_count", "freelist_count")
    )
    return size * (pages - spare) / 1e6, size * spare / 1e6


def note_size(folder: DataFolder, now: float) -> None:
    samples = [each for each in get_fact(folder.db, "sizes") or [] if 0 <= now - each[0] <= _TREND_SECONDS]
    if not samples or now - samples[-1][0] >= _SAMPLE_SECONDS:
        with folder.writing() as db:
            set_fact(db, "sizes", [*samples, (now, record_megabytes(db)[0])])


def days_left(folder: DataFolder, reserve_mb: float) -> float | None:
    """Return the days until events are refused for lack of space, at the record's recent rate of growth.

    Return None if it is not growing, or the trend is too short.
    """
    if not (samples := get_fact(folder.db, "sizes")):
        return None
    # The trend starts at the smallest size, because archiving a long past shrinks the record for a while.
    (then, least), (now, size) = min(samples, key=lambda sample: sample[1]), samples[-1]
    if now - then < _SHORTEST_TREND or size <= least:
        return None
    room = free_megabytes(folder) - reserve_mb + record_megabytes(folder.db)[1]
    return max(room, 0) / (size - least) * (now - then) / DAY
