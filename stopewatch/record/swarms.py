"""This module stores the detections in waveforms, and the events that they become."""

import json
from dataclasses import asdict
from sqlite3 import Row
from typing import TYPE_CHECKING, Any

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.events import Event, first_arrival, format_time
from stopewatch.mine.orientations import Orientation
from stopewatch.mine.site import Layout, Site
from stopewatch.record import events
from stopewatch.record.folder import Database, get_fact, set_fact
from stopewatch.record.packing import pack, unpack
from stopewatch.results import to_location
from stopewatch.swarms.attenuation import Amplitudes
from stopewatch.swarms.known import Known
from stopewatch.swarms.polarisation import Motion

if TYPE_CHECKING:
    from stopewatch.swarms.scan import Detection

_LONGEST = 100.0  # A detection lasts at most this many seconds.
_SAME_PICK = 5.0  # Picks within this many standard deviations of an automatic pick mark the same arrival.
_KNOWN = 1000  # A calibration takes this many of the newest detections whose location is known.


def enter(db: Database, detection: "Detection", layout: Layout, now: float) -> None:
    """Store a detection, and catalogue it unless the catalogue has it.

    It replaces an earlier detection of the same signal that gave no event.
    """
    rows = db.execute(
        "SELECT * FROM detections WHERE start BETWEEN ? AND ?", (detection.start - _LONGEST, detection.end)
    )
    known = [row for row in rows if row["id"] == detection.id or detection.repeats(*row[1:4])]
    if any(row["event"] for row in known):
        return
    db.executemany("DELETE FROM detections WHERE id = ?", [(row["id"],) for row in known])
    twin = db.execute(
        """SELECT events.id FROM events JOIN revisions USING (seq)
        WHERE events.id = ? OR (time BETWEEN ? AND ? AND method = 'picks')""",
        (detection.id, detection.start, detection.end),
    ).fetchone()
    event_id: str | None = detection.id
    if twin:
        event_id = twin[0]
    elif detection.picked:
        event = Event.model_validate_json(detection.picked)
        events.add(db, event, detection.picked, now, method="automatic_picks")
        events.note_picks(db, [event], set(layout.sensor_ids))
    elif location := to_location(detection.hypocentre, layout.grid):
        events.add_unpicked(db, detection.id, location, now)
        db.execute("UPDATE events SET magnitude = ? WHERE id = ?", (detection.magnitude, detection.id))
    else:
        event_id = None
    facts = (getattr(detection, key) for key in ("id", "start", "peak", "end", "strength", "sensors"))
    db.execute(
        "INSERT INTO detections VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (
            *facts,
            detection.sub_events,
            event_id,
            None if event_id else detection.reason,
            pack(detection.amplitudes),
            detection.magnitude,
            json.dumps({sensor: asdict(motion) for sensor, motion in detection.motions.items()}),
            detection.why_unpicked,
        ),
    )


def supersede(db: Database, event: Event) -> None:
    """Let a sent event take the place of the one that its waveforms have already given, if there is one."""
    if (arrival := first_arrival(event)) is None:
        return
    query = "SELECT id, event FROM detections WHERE start BETWEEN ?1 - ?2 AND ?1 AND stop >= ?1"
    rows = db.execute(query, (arrival / 1e6, _LONGEST)).fetchall()
    if any(row["event"] == event.id for row in rows):
        return
    for twin in (events.find(db, row["id"]) for row in rows if row["event"] == row["id"]):
        if twin and (twin["method"] == "amplitudes" or _has_same_picks(twin, event)):
            db.execute("UPDATE detections SET event = ? WHERE id = ?", (event.id, twin["id"]))
            if twin["counted"] or twin["status"] == "pending":
                events.mark_counted(db, event.id)
            return


def _has_same_picks(twin: Row, event: Event) -> bool:
    """Return whether most of the picks that two events share agree in time.

    The check is needed because a detection may hold several events, of which only one was picked.
    """
    own = {(pick.sensor, pick.phase): pick for pick in Event.model_validate_json(twin["body"]).picks}
    agree = [
        abs((pick.time - other.time).total_seconds()) <= _SAME_PICK * (other.sigma or 0)
        for pick in event.picks
        if (other := own.get((pick.sensor, pick.phase)))
    ]
    return 2 * sum(agree) > len(agree)


def of_known_place(db: Database, layout: Layout) -> list[Known]:
    """Return the newest detections that hold a single event located from its picks, oldest first.

    Only a magnitude that was sent counts, or the scale would be calibrated on itself.
    """
    rows = db.execute(
        f"""SELECT x, y, z, start, amplitudes, motions,
        CASE method WHEN 'picks' THEN events.magnitude END sent
        FROM (SELECT * FROM detections ORDER BY start DESC LIMIT ?) found
        JOIN events INDEXED BY events_by_status ON status = 'assimilated' AND time BETWEEN start AND stop
        JOIN revisions USING (seq) WHERE sub_events = 1 AND method != 'noise' AND {events.SUCCESSOR} IS NULL
        GROUP BY found.id HAVING count(*) = 1 ORDER BY start DESC LIMIT ?""",
        (20 * _KNOWN, _KNOWN),
    )
    return [
        Known(
            place=layout.grid.to_local(row[:3]),
            magnitude=row["sent"],
            amplitudes=unpack(Amplitudes, row["amplitudes"]),
            motions={
                sensor: Motion(**motion)
                for sensor, motion in json.loads(row["motions"]).items()
                if row["start"] >= layout.placed.get(sensor, -np.inf)
            },
        )
        for row in reversed(rows.fetchall())
    ]


def newest_number(db: Database) -> int:
    """Return a counter that rises as detections are added."""
    return db.execute("SELECT coalesce(max(rowid), 0) FROM detections").fetchone()[0]


def keep_orientations(db: Database, fitted: dict[str, Orientation], site: Site) -> None:
    """Store fitted sensor orientations, each with the time since which its sensor has been in place.

    An orientation lapses when its sensor is moved.
    """
    kept = {
        sensor: {"placed": site.layout.placed.get(sensor), "orientation": orientation.model_dump()}
        for sensor, orientation in fitted.items()
    }
    set_fact(db, "swarm_orientations", kept)


def orientations(db: Database, site: Site) -> dict[str, Orientation]:
    """Return the sensor orientations that the site states, and the fitted ones of the other sensors."""
    return {
        sensor: Orientation(**kept["orientation"])
        for sensor, kept in (get_fact(db, "swarm_orientations") or {}).items()
        if kept["placed"] == site.layout.placed.get(sensor)
    } | site.orientations


def magnitudes(db: Database, start: float, end: float) -> tuple[Floats, int]:
    """Return the magnitudes of the detections of a period, and the number of detections that have none."""
    rows = db.execute("SELECT magnitude FROM detections WHERE start >= ? AND start < ?", (start, end))
    every = np.array([row[0] for row in rows], dtype=float)
    return every[np.isfinite(every)], int(np.isnan(every).sum())


def events_before(db: Database, end: float, seconds: float) -> int:
    """Count the events detected in the `seconds` before `end`, including every sub-event."""
    query = "SELECT total(sub_events) FROM detections WHERE start >= ? AND start < ?"
    return int(db.execute(query, (end - seconds, end)).fetchone()[0])


def page(db: Database, start: float, end: float, limit: int) -> list[dict[str, Any]]:
    """Return up to `limit` detections of a period, newest first."""
    query = "SELECT * FROM detections WHERE start >= ? AND start < ? ORDER BY start DESC LIMIT ?"
    return [_described(row) for row in db.execute(query, (start, end, limit))]


def _described(row: Row) -> dict[str, Any]:
    keys = "id", "strength", "sensors", "sub_events", "event", "reason", "magnitude", "why_unpicked"
    plain = {key: row[key] for key in keys}
    return plain | {"start": format_time(row["start"]), "end": format_time(row["stop"]), "key": row["start"]}
