"""This module summarises each hour's events, so that reading a month costs little more than a shift.

Stored summaries are only a cache. Where there is none, or an event has changed since, it is computed again.
"""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from heapq import nlargest
from itertools import pairwise
from statistics import fmean
from time import time as wall_time
from typing import Any

from stopewatch.events import WITHDRAWN, format_time
from stopewatch.record import events
from stopewatch.record.folder import Database, DataFolder

HOUR = 3600
LARGEST = 5  # A summary names this many of the largest events.
# A gap of more seconds than this ends a run of events, so a summary has 60 runs at most.
_SHORTEST_GAP = 60.0


@dataclass(frozen=True)
class Summary:
    """This summarises the events of up to an hour. Its field names are stored, so they must not change."""

    start: float
    end: float
    in_rates: int
    rejected_picked: int  # This counts the rejected events that had picks.
    initial_rms: float | None  # The residuals are means over the assimilated events.
    rms: float | None
    # The remaining fields leave out the events that are reported under another id.
    statuses: dict[str, int]
    blasts: int
    located: int
    reasons: dict[str, int]
    largest: list[tuple[int, float, str]]  # Each has 1 and a magnitude, or 0 and an energy, and then the id.
    runs: list[tuple[float, float]]  # In these spans, assimilated events followed each other closely.


def _summarise(db: Database, start: float, end: float) -> Summary:
    every = db.execute(
        f"""SELECT id, seq, time, status, kind, magnitude, energy, x, reason, initial_rms, rms,
        {events.IN_RATES} in_rates, {events.REPEAT} successor,
        kind = 'blast' AND (SELECT method FROM revisions WHERE seq = events.seq) != 'noise' blast
        FROM events WHERE time >= ? AND time < ? ORDER BY time""",
        (start, end),
    ).fetchall()
    own = [row for row in every if row["successor"] is None]
    times = [row["time"] for row in own if row["status"] == "assimilated"]
    breaks = [time for pair in pairwise(times) if pair[1] - pair[0] > _SHORTEST_GAP for time in pair]
    edges = times[:1] + breaks + times[-1:]
    real = [row for row in own if row["reason"] != WITHDRAWN]
    sizes = [
        (0, row["energy"], row["id"]) if row["magnitude"] is None else (1, row["magnitude"], row["id"])
        for row in real
    ]

    def mean(column: str) -> float | None:
        values = [row[column] for row in every if row["status"] == "assimilated" and row[column] is not None]
        return fmean(values) if values else None

    return Summary(
        start=start,
        end=end,
        in_rates=sum(row["in_rates"] for row in every),
        rejected_picked=sum(row["status"] == "rejected" and row["seq"] > 0 for row in every),
        initial_rms=mean("initial_rms"),
        rms=mean("rms"),
        statuses=dict(Counter(row["status"] for row in own)),
        blasts=sum(row["blast"] for row in real),
        located=sum(row["x"] is not None for row in real),
        reasons=dict(Counter(row["reason"].split(":")[0] for row in own if row["reason"])),
        largest=nlargest(LARGEST, (size for size in sizes if size[1] is not None)),
        runs=list(zip(edges[::2], edges[1::2], strict=True)),
    )


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {
        key: list(map(tuple, value)) if isinstance(value, list) else value for key, value in stored.items()
    }


def between(db: Database, start: float, end: float) -> Iterator[Summary]:
    """Yield summaries of start <= time < end, an hour at a time and oldest first.

    Times are in seconds since 1970. Hours with no events may be left out.
    """
    query = "SELECT hour, summary FROM event_hours WHERE hour > ? AND hour < ? ORDER BY hour"
    for hour, stored in db.execute(query, (start - HOUR, end)).fetchall():
        if stored and start <= hour and hour + HOUR <= end:
            yield Summary(**json.loads(stored, object_hook=_with_tuples))
        else:
            yield _summarise(db, max(start, hour), min(end, hour + HOUR))


def activity(db: Database, start: float, hours: int) -> list[dict[str, Any]]:
    """Return counts and mean residuals for each hour with events, from the hour that holds `start`."""
    first = start // HOUR * HOUR
    return [
        {"time": format_time(each.start), "events": each.in_rates, "rejected": each.rejected_picked}
        | {"initial_rms": each.initial_rms, "rms": each.rms}
        for each in between(db, first, first + HOUR * hours)
        if each.statuses or each.rejected_picked or each.rms is not None
    ]


def places(db: Database, summary: Summary, most: int) -> list[tuple[float, float, float]]:
    """Return the mine coordinates of the first located events that a summary covers."""
    query = f"""SELECT x, y, z FROM events INDEXED BY events_by_time WHERE time >= ? AND time < ?
        AND x IS NOT NULL AND {events.NOT_WITHDRAWN} AND {events.REPEAT} IS NULL LIMIT ?"""
    return [tuple(row) for row in db.execute(query, (summary.start, summary.end, most))]


def store_next(folder: DataFolder) -> bool:
    """Store one missing summary. Return False if only hours that are still changing are left."""
    query = f"""SELECT hour FROM event_hours WHERE summary IS NULL AND NOT EXISTS
        (SELECT 1 FROM events WHERE status = 'pending' AND time >= hour AND time < hour + {HOUR})
        AND hour < (SELECT max(hour) FROM event_hours WHERE hour <= ?) ORDER BY hour DESC LIMIT 1"""
    with folder.reading() as db:  # A busy hour takes too long to summarise while the writers wait.
        if (row := db.execute(query, (wall_time(),)).fetchone()) is None:
            return False
        hour = row[0]
        changes = db.execute("SELECT changes FROM event_hours WHERE hour = ?", (hour,)).fetchone()[0]
        text = json.dumps(asdict(_summarise(db, hour, hour + HOUR)))
    with folder.writing() as db:
        query = "UPDATE event_hours SET summary = ? WHERE hour = ? AND changes = ?"
        return db.execute(query, (text, hour, changes)).rowcount > 0
