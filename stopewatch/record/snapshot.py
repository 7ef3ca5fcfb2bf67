"""This module copies a record that is in use, without holding a long read transaction.

While a read transaction is open, SQLite must keep all later writes in the write-ahead log. So the bulk, which
is settled and no longer changes, is copied in short transactions. One last transaction takes what has changed
since and all the other tables, and the copy is the record as of that transaction.
"""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from stopewatch.record.folder import Database, DataFolder

_ROWS_AT_ONCE = 2000
LOG_BYTES = 16 * 2**20  # A larger log is emptied between two reads.
_LOG_WAIT_MS = 250  # Other readers get this long to finish, and writers wait as long.
_BULK = {"revisions": "seq", "pick_results": "seq", "densities": "seq", "batches": "version"}
_MAY_CHANGE = ("by_hand", "result IS NULL")  # These conditions select the densities that can still change.


def copy_record(folder: DataFolder, target: Path) -> None:
    """Write the record and its checkpoint into the folder `target`. Archiving waits meanwhile."""
    with (
        closing(folder.lock("backup", patience=10)),
        closing(sqlite3.connect(target / folder.record.name, timeout=30, isolation_level=None)) as copy,
    ):
        copy.execute("PRAGMA synchronous = OFF")
        copy.execute("ATTACH ? AS source", (str(folder.record),))
        schema = copy.execute(
            """SELECT type, name, sql FROM source.sqlite_master WHERE sql IS NOT NULL
            AND name NOT LIKE 'sqlite_%' ORDER BY type != 'table', type != 'view'"""
        ).fetchall()
        for kind, _, statement in schema:
            if kind != "trigger":  # Triggers would count the copied rows again.
                copy.execute(statement)
        tables = [name for kind, name, _ in schema if kind == "table"]
        # Formats 1 and 2 do not count changes, and are copied in one read.
        by_hours = "event_hours" in tables
        reached = {table: _copy_settled(folder, copy, table) for table in _BULK if by_hours}
        # The second round is short, and leaves little to the last read.
        for _ in range(2 if by_hours else 0):
            for hour in _changed_hours(copy):
                copy.execute("BEGIN")
                _copy_hour(copy, hour)
                copy.execute("COMMIT")
                _empty_log(folder)

        _begin_with_checkpoint(folder, copy, target)
        if by_hours:
            for hour in _changed_hours(copy):
                _copy_hour(copy, hour)
            _copy_changed_densities(copy)
            tables.remove("events")
        for table in tables:
            key = _BULK[table] if table in reached else None
            for rest in [f"{key} <= 0", f"{key} > {reached[table]}"] if key else ["1"]:
                copy.execute(f"INSERT OR REPLACE INTO main.{table} SELECT * FROM source.{table} WHERE {rest}")
        copy.execute("DELETE FROM main.sqlite_sequence")
        copy.execute("INSERT INTO main.sqlite_sequence SELECT * FROM source.sqlite_sequence")
        version = copy.execute("PRAGMA source.user_version").fetchone()[0]
        copy.execute("COMMIT")
        copy.execute("DETACH source")

        for kind, _, statement in schema:
            if kind == "trigger":
                copy.execute(statement)
        copy.execute(f"PRAGMA user_version = {version}")
        copy.execute("PRAGMA journal_mode = WAL")


def _copy_settled(folder: DataFolder, copy: Database, table: str) -> int:
    """Copy the rows that come before anything that can still be written. Return the last key."""
    key = _BULK[table]
    in_order = "batches" if key == "version" else "pick_results"  # Revisions are settled in order.
    query = f"SELECT coalesce(max({key}), 0) FROM source.{in_order}"
    last = copy.execute(query).fetchone()[0]
    for first in range(1, last + 1, _ROWS_AT_ONCE):
        copy.execute(
            f"INSERT INTO main.{table} SELECT * FROM source.{table} WHERE {key} BETWEEN ? AND ?",
            (first, min(first + _ROWS_AT_ONCE - 1, last)),
        )
        _empty_log(folder)
    return last


def _copy_changed_densities(copy: Database) -> None:
    for side in ("main", "source"):
        for test in _MAY_CHANGE:
            copy.execute(
                f"""INSERT OR REPLACE INTO main.densities SELECT * FROM source.densities
                WHERE seq IN (SELECT seq FROM {side}.densities WHERE {test})"""
            )


def _changed_hours(copy: Database) -> list[int]:
    query = """SELECT hour FROM source.event_hours theirs
        WHERE changes IS NOT (SELECT changes FROM main.event_hours WHERE hour = theirs.hour) ORDER BY hour"""
    return [row[0] for row in copy.execute(query).fetchall()]


def _copy_hour(copy: Database, hour: int) -> None:
    span = "time >= ?1 AND time < ?1 + 3600"
    copy.execute(f"DELETE FROM main.events WHERE {span}", (hour,))
    copy.execute(f"INSERT OR REPLACE INTO main.events SELECT * FROM source.events WHERE {span}", (hour,))
    copy.execute(
        "INSERT OR REPLACE INTO main.event_hours SELECT * FROM source.event_hours WHERE hour = ?", (hour,)
    )


def _empty_log(folder: DataFolder) -> None:
    """Truncate a large write-ahead log, which SQLite has no chance to do between closely spaced reads."""
    with suppress(FileNotFoundError):
        if Path(f"{folder.record}-wal").stat().st_size > LOG_BYTES:
            with closing(sqlite3.connect(folder.record, timeout=_LOG_WAIT_MS / 1000)) as db:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def _begin_with_checkpoint(folder: DataFolder, copy: Database, target: Path) -> None:
    """Start the last read, and copy a checkpoint that was the newest both before and after that."""
    fix_the_moment = "SELECT count(*) FROM source.counts"
    while True:
        copy.execute("BEGIN")
        try:
            with folder.checkpoint.open("rb") as source:
                copy.execute(fix_the_moment).fetchall()
                if os.path.samestat(os.fstat(source.fileno()), folder.checkpoint.stat()):
                    with (target / folder.checkpoint.name).open("wb") as kept:
                        shutil.copyfileobj(source, kept)
                    return
        except FileNotFoundError:
            copy.execute(fix_the_moment).fetchall()
            if not folder.checkpoint.exists():
                return
        copy.execute("ROLLBACK")
