"""This module records each sensor's last pick, and how many events it has missed since."""

from collections.abc import Iterable
from dataclasses import dataclass

from stopewatch.record.folder import Database


@dataclass
class Misses:
    sensor: str
    # Since its last pick, the sensor has missed this many events that were near enough to pick.
    events: int = 0
    heard: int = 0  # This revision held the sensor's last pick.
    quiet: int | None = None  # By this revision the sensor had missed too many events for chance to explain.


def last_pick_times(db: Database) -> dict[str, float]:
    return dict(db.execute("SELECT sensor, time FROM last_picks").fetchall())


def misses(db: Database) -> dict[str, Misses]:
    return {row["sensor"]: Misses(**row) for row in db.execute("SELECT * FROM missed_picks")}


def put_misses(db: Database, every: Iterable[Misses]) -> None:
    db.execute("DELETE FROM missed_picks")
    db.executemany("INSERT INTO missed_picks VALUES (:sensor, :events, :heard, :quiet)", map(vars, every))
