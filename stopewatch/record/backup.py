"""Backups of a running service, and the copy of a record that a rebuild starts from."""

import os
import shutil
import sqlite3
import tarfile
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.record import amendments, events, journal
from stopewatch.record.folder import DataFolder, get_fact, set_fact, sync

_FILES = ("format.json", "record.sqlite", "checkpoint.bin")  # the tables are built again from these
# What a rebuild keeps as it is. The samples behind all but the tokens are gone.
_COPIED = {
    **dict.fromkeys(("tokens", "noise_stacks", "noise_links", "noise_readings", "detections"), "1"),
    **dict.fromkeys(("events", "revisions"), "seq < 0"),
    "meta": "key GLOB 'noise_*' OR key IN ('swarm_law', 'waveforms_received')",
}


def check_whole(folder: DataFolder) -> None:
    """Raise unless the record is sound and the checkpoint leads to its present state."""
    verdict = folder.db.execute("PRAGMA quick_check").fetchone()[0]
    if verdict != "ok":
        raise StopewatchError(f"{folder.record} is damaged: {verdict}")
    with folder.reading():
        last = journal.last_version(folder.db)
        state = journal.load_checkpoint(folder)
        if not (
            state and state.version > last < journal.last_version(DataFolder(folder.path).db)
        ):  # it is running
            next(journal.steps_after(folder, state.version if state else 0), None)


def backup(folder: DataFolder, target: Path) -> None:
    if target.exists():
        raise StopewatchError(f"{target} exists; a backup never overwrites")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".backup-") as name:
        scratch = Path(name)
        shutil.copy(folder.stamp, scratch)
        with folder.reading() as db, closing(sqlite3.connect(scratch / folder.record.name)) as copy:
            _pin_checkpoint(folder, scratch)
            db.backup(copy)
        copied = DataFolder(scratch)
        with closing(copied.db):
            check_whole(copied)
        archive = scratch / "archive"
        archive.touch(0o600)
        with tarfile.open(archive, "w") as tar:
            for file in _FILES:
                if (scratch / file).exists():
                    tar.add(scratch / file, file)
        sync(archive)
        archive.replace(target)
        sync(target.parent)


def _pin_checkpoint(folder: DataFolder, scratch: Path) -> None:
    """Start the record's snapshot, and copy a checkpoint that was the newest both before and after that."""
    while True:
        with suppress(FileNotFoundError), folder.checkpoint.open("rb") as source:
            journal.last_version(folder.db)  # the first read fixes what the transaction sees
            if os.path.samestat(os.fstat(source.fileno()), folder.checkpoint.stat()):
                with (scratch / folder.checkpoint.name).open("wb") as copy:
                    shutil.copyfileobj(source, copy)
                return
        journal.last_version(folder.db)
        if not folder.checkpoint.exists():
            return
        folder.db.execute("ROLLBACK")
        folder.db.execute("BEGIN")


@contextmanager
def _new_folder(path: Path) -> Iterator[None]:
    """Fill an empty folder, or leave it empty."""
    if path.exists() and any(entry.name != "lost+found" for entry in path.iterdir()):
        raise StopewatchError(f"{path} is not empty; name a new folder")
    path.mkdir(parents=True, exist_ok=True, mode=0o700)
    try:
        yield
    except BaseException:
        shutil.rmtree(path / "run", ignore_errors=True)
        for entry in path.iterdir():
            if entry.is_file():
                entry.unlink()
        raise


def restore(archive: Path, path: Path) -> DataFolder:
    with _new_folder(path):
        try:
            with tarfile.open(archive) as tar:
                # The stamp goes last: until it is there, nothing takes this for a data folder.
                for file in reversed(_FILES):
                    if file in tar.getnames() and (source := tar.extractfile(file)):
                        with (path / file).open("wb") as copy:
                            shutil.copyfileobj(source, copy)
                        sync(path / file)
        except (tarfile.TarError, EOFError) as error:
            raise StopewatchError(f"{archive} is not a whole backup: {error}") from None
        folder = DataFolder(path)
        check_whole(folder)
        with folder.writing() as db:
            set_fact(db, "instance", uuid.uuid4().hex)  # it is not the service that it was copied from
            db.execute("DELETE FROM spans")  # or the same samples, sent again, would be taken as a repeat
            db.execute("DELETE FROM chores")
        return folder


def copy_events(source: DataFolder, path: Path, sensors: set[str]) -> DataFolder:
    """A new folder with the tokens and amendments, and each event's last revision, pending, in time order."""
    with _new_folder(path), source.reading() as old:
        target = DataFolder(path, create=True)
        with target.writing() as db:
            rows = old.execute(
                """SELECT body, received, method FROM events JOIN revisions USING (seq)
                WHERE seq > 0 ORDER BY time, seq"""
            )
            for body, received, method in rows:
                event = Event.model_validate_json(body)
                events.add(db, event, body, received, method=method)
                events.note_picks(db, [event], sensors)
            for table, condition in _COPIED.items():
                for row in old.execute(f"SELECT * FROM {table} WHERE {condition}"):
                    db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
            # Of twins, the sent picks now go into the model.
            db.execute(f"UPDATE events SET counted = 1 WHERE {events.SUCCESSOR} IS NOT NULL")
            amendments.copy(old, db)
            set_fact(db, "created", get_fact(old, "created"))
        return target
