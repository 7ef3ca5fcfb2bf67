"""This module backs up a running service's data folder, and restores it."""

import shutil
import tarfile
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from stopewatch.errors import StopewatchError
from stopewatch.record.checkpoint import check_checkpoint
from stopewatch.record.folder import DataFolder, set_fact, sync
from stopewatch.record.snapshot import copy_record

# A backup holds these files. The travel-time tables are built again from them.
_FILES = ("format.json", "record.sqlite", "checkpoint.bin")


def check_whole(folder: DataFolder) -> None:
    """Raise unless the record passes SQLite's check and its present state follows from the checkpoint."""
    verdict = folder.db.execute("PRAGMA quick_check").fetchone()[0]
    if verdict != "ok":
        raise StopewatchError(f"{folder.record} is damaged: {verdict}")
    check_checkpoint(folder)


def backup(folder: DataFolder, target: Path) -> None:
    """Write a backup in the folder's own format, so that the release that wrote the folder can restore it."""
    if target.exists():
        raise StopewatchError(f"{target} exists; a backup never overwrites")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".backup-") as name:
        scratch = Path(name)
        shutil.copy(folder.stamp, scratch)
        copy_record(folder, scratch)
        copied = DataFolder(scratch, migrate=False)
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


def require_empty(path: Path) -> None:
    if path.exists() and any(entry.name != "lost+found" for entry in path.iterdir()):
        raise StopewatchError(f"{path} is not empty; name a new folder")


@contextmanager
def _new_folder(path: Path) -> Iterator[None]:
    """Let the block fill an empty folder, and empty the folder again if the block fails."""
    require_empty(path)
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
                # `format.json` is written last, since its presence marks a data folder.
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
            set_fact(db, "instance", uuid.uuid4().hex)  # The restored folder gets an identity of its own.
            # Otherwise the same samples, sent again, would be taken as a repeat.
            db.execute("DELETE FROM spans")
            db.execute("DELETE FROM chores")
        return folder
