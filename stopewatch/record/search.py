"""This module searches the located events, using the index of a condition that few of them meet."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from math import inf, nextafter
from sqlite3 import Row
from typing import Literal

from stopewatch.record.events import NOT_WITHDRAWN, REPEAT
from stopewatch.record.folder import Database

Order = Literal["time", "time-asc", "magnitude", "magnitude-asc"]
_RARE = 20_000  # Up to this many matches can be sorted at once.
_PLACE = "x BETWEEN :west AND :east AND y BETWEEN :south AND :north"
_DEPTH = "z BETWEEN :low AND :high"
_MAGNITUDE = "magnitude BETWEEN :least AND :most"
_SPAN = "time BETWEEN :start AND :end"


@dataclass(frozen=True)
class Bounds:
    """These are the inclusive limits of a search, in seconds since 1970 and mine coordinates."""

    start: float = -inf
    end: float = inf
    west: float = -inf
    east: float = inf
    south: float = -inf
    north: float = inf
    low: float = -inf
    high: float = inf
    least: float = -inf  # This is a magnitude. If either limit is given, an event must have one.
    most: float = inf
    only_blasts: bool = False
    id: str | None = None


def located(db: Database, bounds: Bounds, order: Order) -> Iterator[Row]:
    """Yield the matching events lazily and in order. In an order by magnitude, those with none come last.

    A withdrawn event is left out. An event with two ids is given once, unless it is asked for by id. The time
    that orders them is that of their first arrivals. Equal magnitudes come newest first.
    """
    values, sized = asdict(bounds), (bounds.least, bounds.most) != (-inf, inf)
    boxed = (bounds.west, bounds.east) != (-inf, inf)
    narrowing = {
        "events_by_time": _SPAN,
        "events_by_magnitude": _MAGNITUDE * sized,
        "events_blasts": f"kind = 'blast' AND {_SPAN}" * bounds.only_blasts,
        "events_by_depth": _DEPTH * (boxed or (bounds.low, bounds.high) != (-inf, inf)),
        "events_by_place": f"{_PLACE} AND {_DEPTH}" * boxed,
    }
    tests = " AND ".join(
        [
            "x IS NOT NULL",
            NOT_WITHDRAWN,
            "1" if bounds.id else f"{REPEAT} IS NULL",
            *filter(None, narrowing.values()),
        ]
    )

    def is_rare(index: str) -> bool:
        matches = f"SELECT 1 FROM events INDEXED BY {index} WHERE {narrowing[index]} LIMIT {_RARE}"
        return db.execute(f"SELECT count(*) FROM ({matches})", values).fetchone()[0] < _RARE

    def read(index: str | None, test: str, keys: str) -> Iterator[Row]:
        return db.execute(
            f"""SELECT id, time, kind, magnitude, x, y, z, location,
            (SELECT method FROM revisions WHERE seq = events.seq) method
            FROM events {f"INDEXED BY {index}" if index else ""} WHERE {tests} AND {test} ORDER BY {keys}""",
            values,
        )

    if bounds.id is not None:
        yield from read(None, "id = :id", "time")
        return
    rare = next((index for index, test in narrowing.items() if test and is_rare(index)), None)
    by_time = rare or ("events_blasts" if bounds.only_blasts else "events_by_time")
    way = "ASC" if order.endswith("asc") else "DESC"
    if order.startswith("time"):
        yield from read(by_time, "1", f"time {way}")
        return
    if rare or way == "DESC":
        yield from read(rare or "events_by_magnitude", _MAGNITUDE, f"magnitude {way}, time DESC")
    else:
        # Each magnitude is read in turn, since the index runs the wrong way in time and small events are
        # many.
        following = "SELECT min(magnitude) FROM events WHERE magnitude >= ? AND magnitude <= ?"
        least = bounds.least
        while (least := db.execute(following, (least, bounds.most)).fetchone()[0]) is not None:
            values["each"] = least
            yield from read("events_by_magnitude", "magnitude = :each", "time DESC")
            least = nextafter(least, inf)
    if not sized:
        yield from read(by_time, "magnitude IS NULL", "time DESC")
