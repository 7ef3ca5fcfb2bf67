"""This module checks that a checkpoint is intact and belongs to its record, without loading the filter."""

import json
import zlib
from pathlib import Path

from stopewatch.errors import StopewatchError
from stopewatch.record.folder import DataFolder

_REMEDY = "Restore a backup, or run `stopewatch rebuild`, which needs only the events"


def _version_of(path: Path) -> int:
    if not path.exists():
        return 0
    data = memoryview(path.read_bytes())
    if len(data) < 12 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise StopewatchError(f"{path} is damaged. {_REMEDY}")
    return json.loads(bytes(data[8 : 8 + int.from_bytes(data[:8], "little")]))["version"]


def check_checkpoint(folder: DataFolder) -> None:
    """Raise unless the logged steps lead from the checkpoint to the record's present state."""
    version = _version_of(folder.checkpoint)
    last, logged = folder.db.execute(
        "SELECT (SELECT coalesce(max(version), 0) FROM batches), count(*) FROM replay WHERE version > ?",
        (version,),
    ).fetchone()
    # A running service may just have written a newer checkpoint, and dropped the steps before it.
    if logged != last - version and _version_of(folder.checkpoint) == version:
        raise StopewatchError(f"{folder.checkpoint} is missing or does not belong to this record. {_REMEDY}")
