"""This module manages the data folder's format version, database and locks, and writes files atomically."""

import json
import os
import sqlite3
import sys
import tempfile
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from stopewatch.errors import StopewatchError

Database = sqlite3.Connection
OLDEST_SQLITE = (3, 24)  # Upserts need this. RHEL 9 has 3.34, so no statement may use anything newer.
_MIGRATION_SECONDS = 3600.0  # A process waits this long while another opens the folder.
# A trial write has this size. No file system stores so much inline, so it needs a free block.
_TRIAL_BYTES = 8192
_BEAT_SECONDS = 1.5  # A running assimilator of any release writes its heartbeat this often.


class Taken(StopewatchError):
    """Another process holds the lock of a role."""


def check_sqlite() -> str:
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        needed = ".".join(map(str, OLDEST_SQLITE))
        raise StopewatchError(f"this Python has SQLite {sqlite3.sqlite_version}, and {needed} is needed")
    return sqlite3.sqlite_version


def unzipped(value: Any) -> Any:
    """Return the text of a column that archiving may have compressed. SQL statements can call this too."""
    return zlib.decompress(value).decode() if isinstance(value, bytes) else value


def _run_scripts(to: int, db: Database, path: Path) -> None:
    """Run the SQL scripts in `format_N/`, in the order of their names."""
    scripts = resources.files(__package__).joinpath(f"format_{to}").iterdir()
    for script in sorted(scripts, key=lambda script: script.name):
        statement = ""  # Statements run one at a time, because `executescript` would end the transaction.
        for line in script.read_text("utf-8").splitlines(keepends=True):
            statement += line
            if sqlite3.complete_statement(statement):
                db.execute(statement)
                statement = ""


FORMAT = 4
# MIGRATIONS[n] takes a folder from format n to n + 1, inside the transaction that records the new format.
# A new folder is made in format 1, and goes through them all.
MIGRATIONS: dict[int, Callable[[Database, Path], None]] = {
    step: partial(_run_scripts, step + 1) for step in range(1, FORMAT)
}


class DataFolder:
    """This opens a data folder, making it first if `create`. Each thread gets a connection of its own.

    An older folder is migrated, unless `migrate` is false. It is then fit only to be checked and copied.
    """

    def __init__(self, path: Path, *, create: bool = False, migrate: bool = True) -> None:
        self.path = path
        self.stamp, self.record = path / "format.json", path / "record.sqlite"
        self.checkpoint, self.arrays, self.run = path / "checkpoint.bin", path / "arrays", path / "run"
        self.waveforms = path / "waveforms"
        # This is why the last regular write of this process to the record failed.
        self.known_fault: str | None = None
        self._local = threading.local()
        self._locks: dict[str, Database] = {}
        check_sqlite()
        try:
            self._open(create, migrate)
        except (OSError, sqlite3.DatabaseError) as error:
            raise StopewatchError(f"cannot open the data folder {path}: {error}") from None

    def _open(self, create: bool, migrate: bool) -> None:
        if not self.stamp.exists():
            if not create:
                raise StopewatchError(f"{self.path} is not a Stopewatch data folder: it has no format.json")
            self.path.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_whole(self.stamp, json.dumps({"stopewatch_format": FORMAT}).encode())
        stamped = self._stamped()
        self._refuse_newer(stamped)
        self.run.mkdir(exist_ok=True, mode=0o700)
        with closing(self.lock("open", _MIGRATION_SECONDS)):
            version = self.db.execute("PRAGMA user_version").fetchone()[0]
            self._refuse_newer(version)
            if version and not migrate:
                return
            if version == 0:
                self._create()
            elif version < FORMAT:
                self._refuse_if_in_use()
            for step in range(version or 1, FORMAT):
                with self.writing() as db:
                    MIGRATIONS[step](db, self.path)
                    db.execute(f"PRAGMA user_version = {step + 1}")
            if stamped != FORMAT:
                write_whole(self.stamp, json.dumps({"stopewatch_format": FORMAT}).encode())

    def _stamped(self) -> int:
        try:
            return int(json.loads(self.stamp.read_bytes())["stopewatch_format"])
        except (ValueError, KeyError, TypeError):
            raise StopewatchError(f"{self.stamp} is damaged, or is not Stopewatch's") from None

    def _refuse_newer(self, version: int) -> None:
        if version > FORMAT:
            raise StopewatchError(
                f"{self.path} has format {version}, and this Stopewatch knows formats up to {FORMAT}. "
                "Nothing was changed; upgrade Stopewatch"
            )

    def _refuse_if_in_use(self) -> None:
        """Raise if an older release is still running, since it would not understand the migrated folder."""
        with suppress(FileNotFoundError):
            beat = (self.run / "heartbeat.json").stat().st_mtime
            time.sleep(min(max(beat + _BEAT_SECONDS - time.time(), 0), _BEAT_SECONDS))
            if (self.run / "heartbeat.json").stat().st_mtime != beat:
                raise StopewatchError(f"an older Stopewatch is running on {self.path}; stop it first")

    def _create(self) -> None:
        if self.checkpoint.exists():
            raise StopewatchError(f"{self.record} is missing or empty; restore the folder from a backup")
        self.db.execute("PRAGMA journal_mode = WAL")
        schema = resources.files(__package__).joinpath("schema.sql").read_text()
        facts = f"""('instance', '"{uuid.uuid4().hex}"'), ('created', '{time.time()}')"""
        self.db.executescript(
            f"BEGIN; {schema} INSERT INTO meta VALUES {facts}; PRAGMA user_version = 1; COMMIT;"
        )

    @property
    def db(self) -> Database:
        if not hasattr(self._local, "db"):
            db = self._local.db = sqlite3.connect(self.record, timeout=30, isolation_level=None)
            db.row_factory = sqlite3.Row
            db.create_function("unzipped", 1, unzipped)
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA journal_size_limit = 67108864")
        return self._local.db

    @contextmanager
    def writing(self) -> Iterator[Database]:
        """Open a write transaction, which is on the disk when the block ends."""
        with self._transaction("BEGIN IMMEDIATE") as db:
            yield db

    @contextmanager
    def reading(self) -> Iterator[Database]:
        """Open a read transaction, in which every read sees the same state of the record."""
        with self._transaction("BEGIN") as db:
            yield db

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Database]:
        db = self.db
        db.execute(begin)
        try:
            yield db
            db.execute("COMMIT")
        finally:
            if db.in_transaction:
                db.execute("ROLLBACK")

    def write_fault(self) -> str | None:
        """Return the system's reason why no file can be written in the folder now, or None if one can."""
        try:
            with tempfile.TemporaryFile(dir=self.run) as trial:
                trial.write(bytes(_TRIAL_BYTES))
        except OSError as error:
            return error.strerror or str(error)
        return None

    def lock(self, role: str, patience: float = 3.0) -> Database:
        """Lock a role until the returned connection is closed or the process ends.

        It waits `patience` seconds, so that a holder that was just killed has time to exit. The lock is a
        transaction on an empty database, which SQLite supports on every system.
        """
        lock = sqlite3.connect(
            self.run / f"{role}.lock", timeout=patience, isolation_level=None, check_same_thread=False
        )
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            lock.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise Taken(f"another {role} is already running on {self.path}") from None
        self._locks[role] = lock
        return lock


def get_fact(db: Database, key: str) -> Any:
    row = db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    return json.loads(row[0]) if row else None


def set_fact(db: Database, key: str, value: object) -> None:
    db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, json.dumps(value)))


def write_whole(path: Path, *parts: bytes, durable: bool = True) -> None:
    write_stream(path, parts, durable=durable)


def write_stream(path: Path, parts: Iterable[bytes], *, durable: bool = True) -> None:
    """Replace a file so that a reader, or a crash, finds the old one or the new one."""
    # The name is random, because containers repeat process ids.
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with unfinished.open("wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)
    if durable:
        sync(path.parent)


def sync(path: Path) -> None:
    # Windows cannot open a folder, and flushes only what is open for writing.
    windows = sys.platform == "win32"
    if windows and path.is_dir():
        return
    handle = os.open(path, os.O_RDWR if windows else os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
