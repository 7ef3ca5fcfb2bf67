"""The filter's state on disk: an atomic checkpoint, and the inputs of every step since."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from stopewatch.enkf.filter import State
from stopewatch.errors import StopewatchError
from stopewatch.location.observation import Observation
from stopewatch.record.folder import Database, DataFolder, write_whole
from stopewatch.record.packing import pack, unpack

_REMEDY = "Restore a backup, or run `stopewatch rebuild`, which needs only the events"


@dataclass(frozen=True)
class Inputs:
    observations: list[Observation]
    received: list[float]


def log_step(db: Database, version: int, entries: list[tuple[int, int]], inputs: Inputs) -> None:
    db.execute("INSERT INTO batches VALUES (?, ?)", (version, json.dumps(entries)))
    db.execute("INSERT INTO replay VALUES (?, ?)", (version, pack(inputs)))


def last_version(db: Database) -> int:
    return db.execute("SELECT coalesce(max(version), 0) FROM batches").fetchone()[0]


def can_replay_from(db: Database, version: int) -> bool:
    logged = db.execute("SELECT count(*) FROM replay WHERE version > ?", (version,)).fetchone()[0]
    return logged == last_version(db) - version


def steps_after(folder: DataFolder, version: int) -> Iterator[Inputs]:
    if not can_replay_from(folder.db, version):
        raise StopewatchError(f"{folder.checkpoint} is missing or does not belong to this record. {_REMEDY}")
    for step in range(version + 1, last_version(folder.db) + 1):
        yield unpack(
            Inputs, folder.db.execute("SELECT inputs FROM replay WHERE version = ?", (step,)).fetchone()[0]
        )


def save_checkpoint(folder: DataFolder, state: State) -> None:
    data = pack(state)
    write_whole(folder.checkpoint, data, zlib.crc32(data).to_bytes(4, "little"))
    with folder.writing() as db:
        db.execute("DELETE FROM replay WHERE version <= ?", (state.version,))


def load_checkpoint(folder: DataFolder) -> State | None:
    if not folder.checkpoint.exists():
        return None
    data = memoryview(folder.checkpoint.read_bytes())
    if len(data) < 12 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise StopewatchError(f"{folder.checkpoint} is damaged. {_REMEDY}")
    return unpack(State, data)
