"""This module keeps uploaded waveforms until they are processed, and queues that work as chores."""

import hashlib
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.record.folder import Database, DataFolder, get_fact, set_fact, sync
from stopewatch.settings.site_file import Settings
from stopewatch.settings.waveforms import HOUR, MARGIN, MINUTE, WaveformSettings
from stopewatch.waveforms.archive import Archive
from stopewatch.waveforms.spans import NANO, USUAL_QUALITY, Span, periods_of

_ORPHAN_SECONDS = 3600
# A continuous channel has samples for at least this share of the time that its sensor's fullest one has.
_CONTINUOUS = 0.5


@dataclass(frozen=True)
class Chore:
    kind: Literal["noise", "swarms"]
    start: int  # The chore needs the samples from `start` to `stop`, in seconds since 1970.
    stop: int
    touched: float


def store(folder: DataFolder, spans: list[Span], settings: Settings, now: float) -> bool:
    """Write samples to the disk, and queue their processing. Return False if they are already stored."""
    folder.waveforms.mkdir(exist_ok=True, mode=0o700)
    partial_file, digest, rows, first = (
        folder.waveforms / f"{uuid.uuid4().hex}.partial",
        hashlib.sha256(),
        [],
        0,
    )
    try:
        with partial_file.open("wb") as file:
            for span in spans:
                with np.errstate(over="ignore"):
                    samples = np.ascontiguousarray(span.load(0, span.count), dtype="<f4")
                facts = span.sensor, span.channel, span.start, span.end, span.rate, span.count
                digest.update(repr(facts).encode())
                if (flags := (span.quality, span.timed)) != (USUAL_QUALITY, True):
                    digest.update(repr(flags).encode())
                digest.update(samples.data)
                file.write(samples.data)
                rows.append((first, *facts, now, *flags))
                first += len(samples)
            file.flush()
            os.fsync(file.fileno())
        name = digest.hexdigest()
        with folder.writing() as db:  # The transaction also keeps `prune` away from the file.
            if db.execute("SELECT 1 FROM spans WHERE file = ?", (name,)).fetchone():
                return False
            partial_file.replace(folder.waveforms / name)
            sync(folder.waveforms)
            insert = "INSERT INTO spans VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
            db.executemany(insert, [(name, *row) for row in rows])
            chores = [(*chore, now) for chore in _chores_of(spans, settings)]
            db.executemany("INSERT OR REPLACE INTO chores VALUES (?, ?, ?, ?)", chores)
            set_fact(db, "waveforms_received", now)
        return True
    finally:
        partial_file.unlink(missing_ok=True)


def _chores_of(spans: Iterable[Span], settings: Settings) -> set[tuple[str, int, int]]:
    chores: set[tuple[str, int, int]] = set()
    for span in spans:
        if settings.noise.enabled:
            chores.update(("noise", start, start + HOUR) for start in periods_of(span, HOUR))
        if settings.swarms.enabled:
            chores.update(("swarms", at - MARGIN, at + MINUTE + MARGIN) for at in periods_of(span, MINUTE))
    return chores


def last_received(db: Database) -> float | None:
    return get_fact(db, "waveforms_received")


def waiting(db: Database) -> int:
    return db.execute("SELECT count(*) FROM chores").fetchone()[0]


def waiting_since(db: Database) -> float | None:
    return db.execute("SELECT min(touched) FROM chores").fetchone()[0]


def next_chore(db: Database, settings: WaveformSettings, now: float) -> Chore | None:
    """Return the oldest chore whose samples have come from every sensor in use, or whose wait is over."""
    query = "SELECT * FROM chores WHERE touched <= ? ORDER BY stop LIMIT 2000"
    if not (rows := db.execute(query, (now - settings.settle_seconds,)).fetchall()):
        return None
    channels = db.execute(
        "SELECT sensor, total(stop - start), max(stop / 1e9 + 1.5 / rate) FROM spans GROUP BY sensor, channel"
    ).fetchall()
    longest = {sensor: length for sensor, length, _ in sorted(channels, key=lambda row: row[1])}
    # A channel of triggered records beside a continuous one is never up to date, and is not waited for.
    reaches = [reach for sensor, length, reach in channels if length >= _CONTINUOUS * longest[sensor]]
    for chore in (Chore(*row) for row in rows):
        lagging = any(chore.start - settings.wait_seconds < reach < chore.stop for reach in reaches)
        if not lagging or now - chore.touched >= settings.wait_seconds:
            return chore
    return None


def finish(db: Database, chore: Chore) -> None:
    """Delete a finished chore, unless more samples for it have come meanwhile."""
    db.execute(
        "DELETE FROM chores WHERE kind = ? AND start = ? AND touched = ?",
        (chore.kind, chore.start, chore.touched),
    )


def archive(folder: DataFolder, chore: Chore, lowest_rate: float) -> Archive:
    """Return the samples that a chore needs. A channel below `lowest_rate` Hz is only a last resort."""
    rows = folder.db.execute(
        "SELECT * FROM spans WHERE stop > ? AND start < ?", (chore.start * NANO, chore.stop * NANO)
    )
    spans = [
        Span(
            row["sensor"],
            row["channel"],
            row["start"],
            row["rate"],
            row["count"],
            partial(_load, folder.waveforms / row["file"], row["first"]),
            row["quality"],
            bool(row["timed"]),
        )
        for row in rows.fetchall()
    ]
    return Archive(spans, lowest_rate)


def _load(path: Path, offset: int, first: int, last: int) -> Floats:
    try:
        return np.fromfile(path, "<f4", last - first, offset=4 * (offset + first))
    except FileNotFoundError:  # The file was deleted by hand to free the disk, and so is a gap.
        return np.empty(0, dtype=np.float32)


def prune(folder: DataFolder, settings: WaveformSettings, now: float) -> None:
    """Delete the samples that are old, and that no chore needs."""
    if not folder.waveforms.is_dir():
        return
    with folder.writing() as db:
        db.execute(
            """DELETE FROM spans WHERE received < ? AND NOT EXISTS (SELECT 1 FROM chores
            WHERE kind IN ('noise', 'swarms') AND chores.stop > spans.start / 1e9
            AND chores.start BETWEEN spans.start / 1e9 - ? AND spans.stop / 1e9)""",
            (now - HOUR * settings.keep_hours, HOUR),
        )
    with folder.writing() as db:
        kept = {row[0] for row in db.execute("SELECT DISTINCT file FROM spans")}
        for path in folder.waveforms.iterdir():
            with suppress(FileNotFoundError):
                if path.name not in kept and not (
                    path.suffix and path.stat().st_mtime > now - _ORPHAN_SECONDS
                ):
                    path.unlink()
