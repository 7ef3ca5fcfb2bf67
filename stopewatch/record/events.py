"""This module stores, revises and looks up events. An event is settled once its result is stored."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from sqlite3 import Row
from typing import TYPE_CHECKING, Any

from stopewatch.errors import StopewatchError
from stopewatch.events import WITHDRAWN, Event, Method, first_arrival, format_time, kind_of, same_event
from stopewatch.readers.checks import id_is_taken
from stopewatch.record.folder import Database

if TYPE_CHECKING:  # These import numba, which commands that compute nothing must do without.
    from stopewatch.results import Location, Result

# For an event that was detected in waveforms, this gives the id under which the seismic system has since sent
# it.
SUCCESSOR = "(SELECT event FROM detections WHERE detections.id = events.id AND event != events.id)"
# `_FIRST_TWIN` gives the id under which the model already held the same event. `REPEAT` gives whichever other
# id an event is reported under, and is NULL if there is none.
_FIRST_TWIN = "(SELECT first FROM twins WHERE twins.id = events.id)"
REPEAT = f"coalesce({SUCCESSOR}, {_FIRST_TWIN})"
_BESIDE = f"""{SUCCESSOR} superseded_by, {_FIRST_TWIN} repeats,
    (SELECT min(id) FROM twins WHERE first = events.id) repeated_by,
    (SELECT location FROM relocations WHERE relocations.seq = events.seq) relocation"""
# If two columns have one name, a row gives the first.
_WITH_BODY = f"SELECT unzipped(body) body, *, {_BESIDE} FROM events JOIN revisions USING (seq)"
NOT_WITHDRAWN = f"reason IS NOT '{WITHDRAWN}'"
IN_RATES = f"kind = 'event' AND x IS NOT NULL AND {NOT_WITHDRAWN} AND {REPEAT} IS NULL"
_UNSETTLED = """status = 'pending', crashes = 0, x = NULL, y = NULL, z = NULL,
    location = NULL, reason = NULL, initial_rms = NULL, rms = NULL, used = NULL, model_version = NULL"""
_MOST_SCANNED = 100_000  # One page of a search looks at no more events than this.
# This is the latest plausible event time, since the filter's clock accepts a step of up to a quarter of an
# hour without confirmation.
_MODEL_TIME = "coalesce((SELECT time + 900 FROM models WHERE slot = 0), 1e18)"
_UNPICKED = "it was placed by its amplitudes, and has no picks for the model"


class Conflict(StopewatchError):
    """An id is already taken by a different event."""


@dataclass(frozen=True)
class Waiting:
    """This is a revision that waits to be processed."""

    seq: int
    id: str
    received: float
    picks: int
    body: str


def add(
    db: Database, event: Event, body: str, now: float, *, revise: bool = False, method: Method = "picks"
) -> bool:
    """Store an event, or with `revise` a new revision of it. Return whether anything changed.

    Only a revision brings a withdrawn event back, so a sender that starts over does not.
    """
    old = find(db, event.id)
    if old and revise and old["reason"] == WITHDRAWN:
        db.execute("DELETE FROM withdrawals WHERE id = ?", (event.id,))
    elif old and _is_repeat(db, old, event, body, revise):
        return False
    if old and not revise:
        if old["picks"] and (cause := id_is_taken(event, round(old["time"] * 1e6))):
            raise Conflict(cause)
        raise Conflict(f"the event {event.id!r} is already stored with other content; revise it with PUT")
    seq = db.execute(
        "INSERT INTO revisions (id, received, picks, body, method) VALUES (?, ?, ?, ?, ?)",
        (event.id, now, len(event.picks), body, method),
    ).lastrowid
    arrival = first_arrival(event)
    db.execute(
        f"""INSERT INTO events (id, seq, time, kind, magnitude, energy) VALUES (?1, ?2, ?3, ?4, ?5, ?6)
        ON CONFLICT (id) DO UPDATE SET seq = ?2, time = ?3, kind = ?4, magnitude = ?5, energy = ?6,
            revision = revision + 1, {_UNSETTLED}""",
        (
            event.id,
            seq,
            now if arrival is None else arrival / 1e6,
            kind_of(event),
            event.magnitude,
            event.energy,
        ),
    )
    return True


def retry(db: Database, event_id: str, now: float) -> bool:
    """Queue a rejected event again. Return False if it is not rejected, is withdrawn or has no picks."""
    old = find(db, event_id)
    if old is None or old["status"] != "rejected" or old["reason"] == WITHDRAWN:
        return False
    if not json.loads(old["body"])["picks"]:
        return False
    seq = db.execute(
        "INSERT INTO revisions (id, received, picks, body, method, retried) VALUES (?, ?, ?, ?, ?, 1)",
        (event_id, now, old["picks"], old["body"], old["method"]),
    ).lastrowid
    db.execute(f"UPDATE events SET seq = ?, {_UNSETTLED} WHERE id = ?", (seq, event_id))
    return True


def add_unpicked(db: Database, event_id: str, location: "Location", now: float) -> None:
    """Catalogue an event located by its amplitudes. It is never pending, so it never reaches the filter."""
    seq = db.execute("SELECT min(coalesce(min(seq), 0), 0) - 1 FROM revisions").fetchone()[0]
    db.execute(
        "INSERT INTO revisions (seq, id, received, picks, body, method) VALUES (?, ?, ?, 0, ?, 'amplitudes')",
        (seq, event_id, now, json.dumps({"id": event_id, "picks": []})),
    )
    db.execute(
        """INSERT INTO events (id, seq, status, time, kind, reason, x, y, z, location)
        VALUES (?, ?, 'rejected', ?, 'event', ?, ?, ?, ?, ?)""",
        (event_id, seq, location.time.timestamp(), _UNPICKED, *_place(location)),
    )


def _is_repeat(db: Database, old: Row, event: Event, body: str, revise: bool) -> bool:
    """Return whether an event repeats what is stored.

    A sender that starts over posts the first version again, which does not conflict with a revised one.
    """
    bodies = [old["body"]]
    if old["picks"] and not revise and not json.loads(old["body"])["picks"]:
        return True  # Its picks have been deleted for their age, so there is nothing to compare.
    if old["revision"] > 1 and not revise:
        query = "SELECT unzipped(body) FROM revisions WHERE id = ?"
        bodies = [row[0] for row in db.execute(query, (event.id,))]
    return body in bodies or any(same_event(Event.model_validate_json(each), event) for each in bodies)


def note_picks(db: Database, events: list[Event], sensors: set[str]) -> None:
    """Record each sensor's last pick. `events` are the newest revisions, in order."""
    last = {pick.sensor: (place, pick.time) for place, event in enumerate(events) for pick in event.picks}
    first = newest_seq(db) - len(events) + 1
    db.executemany(
        "INSERT OR REPLACE INTO last_picks VALUES (?, ?, ?)",
        [(name, first + place, time.timestamp()) for name, (place, time) in last.items() if name in sensors],
    )


def newest_seq(db: Database) -> int:
    return db.execute("SELECT coalesce(max(seq), 0) FROM revisions WHERE seq > 0").fetchone()[0]


def last_received(db: Database) -> float | None:
    """Return when the last event was received whose picks could show a change."""
    query = """SELECT received FROM revisions WHERE seq > 0 AND method != 'noise' AND NOT retried
        ORDER BY seq DESC LIMIT 1"""
    row = db.execute(query).fetchone()
    return row[0] if row else None


def newest_received(db: Database) -> float | None:
    """Return when the last revision of any kind was stored."""
    row = db.execute("SELECT received FROM revisions ORDER BY seq DESC LIMIT 1").fetchone()
    return row and row[0]


def arrival_time(db: Database, event_id: str) -> float:
    return db.execute("SELECT time FROM events WHERE id = ?", (event_id,)).fetchone()[0]


def counts(db: Database) -> dict[str, int]:
    found = dict(db.execute("SELECT status, count FROM counts").fetchall())
    return {"received": sum(found.values()), **found}


def waiting(db: Database, after: int, limit: int) -> list[Waiting]:
    rows = db.execute(
        """SELECT seq, events.id, received, picks, body FROM events INDEXED BY events_pending
        JOIN revisions USING (seq) WHERE status = 'pending' AND seq > ? ORDER BY seq LIMIT ?""",
        (after, limit),
    )
    return [Waiting(*row) for row in rows]


def is_counted(db: Database, event_id: str) -> bool:
    return bool(db.execute("SELECT counted FROM events WHERE id = ?", (event_id,)).fetchone()[0])


def revisions(db: Database, event_id: str) -> int:
    """Return how many versions of a stored event have been sent."""
    return db.execute("SELECT revision FROM events WHERE id = ?", (event_id,)).fetchone()[0]


def is_withdrawn(db: Database, event_id: str) -> bool:
    return db.execute("SELECT 1 FROM withdrawals WHERE id = ?", (event_id,)).fetchone() is not None


def mark_counted(db: Database, event_id: str) -> None:
    db.execute("UPDATE events SET counted = 1 WHERE id = ?", (event_id,))


def crashes(db: Database, event_id: str) -> int:
    """Return how many starts of the assimilator have reached this event and failed to get past it."""
    return db.execute("SELECT crashes FROM events WHERE id = ?", (event_id,)).fetchone()[0]


def set_crashes(db: Database, event_id: str, count: int) -> None:
    db.execute("UPDATE events SET crashes = ? WHERE id = ?", (count, event_id))


def _place(location: "Location | None") -> tuple:
    if location is None:
        return None, None, None, None
    return location.x, location.y, location.z, json.dumps(vars(location), default=format_time)


def locate(db: Database, item: Waiting, location: "Location | None") -> None:
    """Publish a first location, unless the event has been settled or revised meanwhile."""
    db.execute(
        "UPDATE events SET x = ?, y = ?, z = ?, location = ? WHERE id = ? AND seq = ? AND status = 'pending'",
        (*_place(location), item.id, item.seq),
    )


def settle(db: Database, item: Waiting, result: "Result", version: int) -> None:
    """Store a result. An event that was revised meanwhile stays pending, and a withdrawn one rejected."""
    if result.status == "assimilated":
        mark_counted(db, item.id)
    picks = [[pick.disposition, pick.initial_residual, pick.residual] for pick in result.picks]
    db.execute("INSERT INTO pick_results VALUES (?, ?)", (item.seq, json.dumps(picks, separators=(",", ":"))))
    used = sum(pick.disposition == "used" for pick in result.picks)
    quality = result.initial_rms, result.rms, used, version
    db.execute(
        f"""UPDATE events SET status = ?, reason = ?, x = ?, y = ?, z = ?, location = ?, initial_rms = ?,
        rms = ?, used = ?, model_version = ? WHERE id = ? AND seq = ? AND {NOT_WITHDRAWN}""",
        (result.status, result.reason, *_place(result.location), *quality, item.id, item.seq),
    )


def _summary(row: Row) -> dict[str, Any]:
    plain = ("id", "status", "reason", "revision", "kind", "magnitude", "energy", "initial_rms", "rms")
    return {key: row[key] for key in plain} | {
        "time": format_time(row["time"]),
        "received": format_time(row["received"]),
        "location": row["location"] and {"flags": []} | json.loads(row["location"]),
        "relocation": row["relocation"] and json.loads(row["relocation"]),
        "twin": row["repeats"] or row["repeated_by"],
        "repeat": bool(row["repeats"] or row["superseded_by"]),
        "method": row["method"],
        "superseded_by": row["superseded_by"],
        "picks_given": row["picks"],
        "picks_used": row["used"],
        "model_version": row["model_version"],
    }


def find(db: Database, event_id: str) -> Row | None:
    return db.execute(f"{_WITH_BODY} WHERE events.id = ?", (event_id,)).fetchone()


def get(db: Database, event_id: str) -> dict[str, Any] | None:
    if (row := find(db, event_id)) is None:
        return None
    body = json.loads(row["body"])
    judged = db.execute("SELECT unzipped(picks) FROM pick_results WHERE seq = ?", (row["seq"],)).fetchone()
    outcomes = (judged and json.loads(judged[0])) or [
        ["pending" if row["status"] == "pending" else "not_used", None, None]
    ] * len(body["picks"])
    names = ("disposition", "initial_residual", "residual")
    picks = [
        pick | dict(zip(names, got, strict=True)) for pick, got in zip(body["picks"], outcomes, strict=True)
    ]
    return _summary(row) | {"source": body.get("source"), "picks": picks}


@dataclass(frozen=True)
class Query:
    status: str | None = None
    start: float | None = None
    end: float | None = None
    box: tuple[float, ...] | None = None  # This has the lowest x, y and z, and then the highest.
    oldest: tuple[float, str] | None = None  # This is the `key` of the last event to look at.


def _where(query: Query, after: tuple[float, str] | None) -> tuple[str, list[Any]]:
    # Given two bounds on one side, SQLite may start from the looser. A unary plus stops it from using a
    # column's index.
    end = None if after and query.end is not None and after[0] < query.end else query.end
    tests = [
        ("status = ?", query.status),
        ("time >= ?", None if query.oldest else query.start),
        ("time < ?", end),
    ]
    bounds = ("+x >= ?", "+y >= ?", "+z >= ?", "+x <= ?", "+y <= ?", "+z <= ?")
    tests += zip(bounds, query.box or (), strict=False)
    clauses = [clause for clause, value in tests if value is not None]
    values = [value for _, value in tests if value is not None]
    if after:
        clauses.append("(time, events.id) < (?, ?)")
        values += after
    if query.oldest:
        clauses.append("(time, events.id) >= (?, ?)")
        values += query.oldest
    return " AND ".join(clauses) or "1", values


def bounded(db: Database, query: Query, after: tuple[float, str] | None) -> Query:
    """Return the query, cut off so that one page does not scan the whole record for rare matches."""
    where, values = _where(replace(query, box=None), after)
    row = db.execute(
        f"SELECT time, id FROM events WHERE {where} ORDER BY time DESC, id DESC LIMIT 1 OFFSET ?",
        (*values, _MOST_SCANNED),
    ).fetchone()
    return replace(query, oldest=row and (row["time"], row["id"]))


def page(db: Database, query: Query, after: tuple[float, str] | None, limit: int) -> list[dict[str, Any]]:
    """Return a page of events, newest first. `after` is the `key` of the previous page's last event."""
    where, values = _where(query, after)
    rows = db.execute(
        f"""SELECT events.*, received, picks, method, {_BESIDE}
        FROM events JOIN revisions USING (seq) WHERE {where} ORDER BY time DESC, events.id DESC LIMIT ?""",
        (*values, limit),
    )
    return [_summary(row) | {"key": (row["time"], row["id"])} for row in rows]


def catalogue(
    db: Database, query: Query, search: str, after: tuple[float, str] | None, limit: int
) -> list[dict[str, Any]]:
    """Return a page as `page` does, with fewer fields, and only of the events whose id contains `search`."""
    where, values = _where(query, after)
    rows = db.execute(
        f"""SELECT id, time, status, kind, round(x, 1) x, round(y, 1) y, round(z, 1) z, magnitude,
        used picks_used, round(rms, 7) rms, (SELECT method FROM revisions WHERE seq = events.seq) method,
        {REPEAT} repeats FROM events WHERE {where} AND instr(lower(id), lower(?))
        ORDER BY time DESC, id DESC LIMIT ?""",
        (*values, search, limit),
    )
    return [dict(row) | {"time": format_time(row["time"]), "key": (row["time"], row["id"])} for row in rows]


def time_span(db: Database) -> tuple[float | None, float | None]:
    """Return the times of the first and last assimilated events, ignoring any beyond the model's time."""
    query = f"SELECT {{}}(time) FROM events WHERE status = 'assimilated' AND time <= {_MODEL_TIME}"
    first, last = (db.execute(query.format(end)).fetchone()[0] for end in ("min", "max"))
    return first, last


def located_between(db: Database, start: float, end: float) -> list[tuple[float, float, float, float]]:
    """Return the time and mine coordinates of the located events with start < time <= end.

    Blasts, withdrawn events and repeats under a second id are left out. Times are in seconds since 1970.
    """
    rows = db.execute(
        f"""SELECT time, x, y, z FROM events INDEXED BY events_by_time
        WHERE time > ? AND time <= ? AND {IN_RATES}""",
        (start, end),
    )
    return [tuple(row) for row in rows]


def _replayable(start: float | None, end: float | None) -> tuple[str, list[Any]]:
    where, values = _where(Query(None, start, end), None)
    return f"{where} AND +seq > 0 AND {NOT_WITHDRAWN} AND {REPEAT} IS NULL", values


def with_picks(db: Database, start: float | None, end: float | None) -> tuple[list[Event], int]:
    """Return the events of a period, oldest first, and the newest model version that any belongs to."""
    return list(each_with_picks(db, start, end)), newest_version(db, start, end)


def each_with_picks(db: Database, start: float | None, end: float | None) -> Iterator[Event]:
    """Return an iterator that reads the events of a period one by one, oldest first, archived ones too."""
    where, values = _replayable(start, end)
    query = f"SELECT unzipped(body) FROM events CROSS JOIN revisions USING (seq) WHERE {where} ORDER BY time"
    return (Event.model_validate_json(body) for (body,) in db.execute(query, values))


def newest_version(db: Database, start: float | None, end: float | None) -> int:
    """Return the newest model version among the events of a period.

    An event that has no version yet gives a number above every version.
    """
    where, values = _replayable(start, end)
    query = f"SELECT coalesce(max(coalesce(model_version, 1 << 62)), 0) FROM events WHERE {where}"
    return db.execute(query, values).fetchone()[0]


def without_picks(db: Database, start: float | None, end: float | None) -> Row:
    """Summarise the events of a period whose picks were deleted.

    The row has their count, their first and last times, and their largest magnitude.
    """
    where, values = _replayable(start, end)
    return db.execute(
        f"""SELECT count(*), min(time), max(time), max(magnitude) FROM events CROSS JOIN revisions USING (seq)
        WHERE {where} AND picks > 0 AND NOT instr(unzipped(body), '"sensor"')""",
        values,
    ).fetchone()


def newest_in_model(db: Database, count: int) -> Iterator[Event]:
    """Yield the last `count` assimilated events, oldest first."""
    query = f"""SELECT id FROM events WHERE status = 'assimilated' AND {REPEAT} IS NULL
        ORDER BY time DESC LIMIT ?"""
    for (event_id,) in reversed(db.execute(query, (count,)).fetchall()):
        if row := find(db, event_id):
            yield Event.model_validate_json(row["body"])


def oldest_first(
    db: Database, after: tuple[float, str] | None, limit: int
) -> list[tuple[dict[str, Any], str]]:
    """Return events with their JSON, oldest first. `after` is the `key` of the previous page's last event."""
    query = f"{_WITH_BODY} WHERE (time, events.id) > (?, ?) ORDER BY time, events.id LIMIT ?"
    rows = db.execute(query, (*(after or (-1e18, "")), limit))
    return [(_summary(row) | {"key": (row["time"], row["id"])}, row["body"]) for row in rows]


def size_of(db: Database, event_id: str) -> Row:
    """Return an event's kind, magnitude and energy, with what else the alert of a large event needs."""
    query = f"""SELECT events.id, kind, magnitude, energy, time, received, reason, {_FIRST_TWIN} repeats
        FROM events JOIN revisions USING (seq) WHERE events.id = ?"""
    return db.execute(query, (event_id,)).fetchone()


def location_of(db: Database, event_id: str) -> "Location | None":
    from stopewatch.results import Location

    if not (text := db.execute("SELECT location FROM events WHERE id = ?", (event_id,)).fetchone()[0]):
        return None
    stored = json.loads(text)
    return Location(**stored | {"time": datetime.fromisoformat(stored["time"])})


def blast_after(db: Database, after: float, *, last: bool = False) -> Row | None:
    """Return the first blast after a time, or with `last` the last one.

    Virtual sources from noise correlations are left out. So is a blast that is dated both after its receipt
    and beyond the model's time.
    """
    return db.execute(
        f"""{_WITH_BODY} WHERE kind = 'blast' AND method != 'noise' AND {NOT_WITHDRAWN} AND time > ?
        AND (time <= received OR time <= {_MODEL_TIME}) ORDER BY time {"DESC" if last else "ASC"} LIMIT 1""",
        (after,),
    ).fetchone()


def recent_picks(db: Database, events: int) -> tuple[int, int, int]:
    """Count the last `events` settled events, their picks, and the picks that were used."""
    row = db.execute(
        """SELECT count(*), total(picks), total(used) FROM (SELECT seq, used FROM events
        WHERE model_version IS NOT NULL ORDER BY model_version DESC LIMIT ?) JOIN revisions USING (seq)""",
        (events,),
    ).fetchone()
    return row[0], int(row[1]), int(row[2])
