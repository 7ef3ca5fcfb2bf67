"""The filter's state is kept on disk as an atomic checkpoint, and the inputs of every step since."""

import json
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from stopewatch.engine.carry_over import carry_over
from stopewatch.engine.state import State
from stopewatch.engine.step import Engine
from stopewatch.errors import StopewatchError
from stopewatch.location.observation import Observation
from stopewatch.mine.site import Site
from stopewatch.record import amendments, changes, upgrade
from stopewatch.record.folder import Database, DataFolder, get_fact, write_whole
from stopewatch.record.packing import build, pack, unpack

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


def save_checkpoint(folder: DataFolder, data: bytes, version: int) -> None:
    """Write `data`, the packed state at `version`, and delete the logged inputs up to that version."""
    write_whole(folder.checkpoint, data, zlib.crc32(data).to_bytes(4, "little"))
    with folder.writing() as db:
        db.execute("DELETE FROM replay WHERE version <= ?", (version,))


def _checkpoint_data(folder: DataFolder) -> memoryview | None:
    if not folder.checkpoint.exists():
        return None
    data = memoryview(folder.checkpoint.read_bytes())
    if len(data) < 12 or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise StopewatchError(f"{folder.checkpoint} is damaged. {_REMEDY}")
    return data


def restore(
    folder: DataFolder, filed: Site, engine_for: Callable[[Site, State | None], Engine]
) -> tuple[Engine, bool]:
    """Return the filter as last committed, and whether its state was upgraded from format 1 or 2.

    After such an upgrade the test for change has seen no event. `filed` is the site file's site, without
    amendments. Nothing is written.
    """
    db, data = folder.db, _checkpoint_data(folder)
    stored = unpack(Any, data) if data else None
    # Formats 1 and 2 kept the tests under the name "watch", and format 3 kept its changes as "tracks".
    old = "watch" in stored if stored else get_fact(db, "last_old_step") is not None
    is_format_3 = bool(stored and not old and "tracks" in stored["rock_test"])
    if old:
        state: State | None = upgrade.upgraded(db, stored, filed)
    elif stored and is_format_3:
        state = upgrade.from_format_3(db, stored, filed)
    else:
        state = build(State, stored)
    engine = engine_for(amendments.site_at(db, filed, state.version if state else 0), state)
    for inputs in steps_after(folder, engine.state.version):
        if inputs.observations:
            engine.step(inputs.observations, inputs.received)
        elif tracks := changes.accepted_at(db, engine.state.version + 1):
            engine.accept(tracks)
        elif tracks := changes.reopened_at(db, engine.state.version + 1):
            engine.reopen(tracks)
        else:
            engine = amend(db, engine, filed, engine_for)
    if is_format_3 and engine.state.version == get_fact(db, "last_format_3_step"):
        upgrade.keep_published_model(db, engine.state)
        engine = engine_for(engine.site, engine.state)
    return engine, old


def amend(
    db: Database, engine: Engine, filed: Site, engine_for: Callable[[Site, State | None], Engine]
) -> Engine:
    """Take the step at which amendments come into force, and return the engine for the amended site."""
    site = amendments.site_at(db, filed, engine.state.version + 1)
    carry_over(engine.state, engine.site, site)
    return engine_for(site, engine.state)
