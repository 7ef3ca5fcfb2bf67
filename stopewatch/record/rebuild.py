"""This module fills the new record of a rebuild a little at a time, so that it can resume and catch up.

The stored fact "rebuild" holds its progress. A service that starts on the new folder ends the rebuild.
"""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from sqlite3 import Row
from typing import Any

from stopewatch.errors import StopewatchError
from stopewatch.events import WITHDRAWN, Event, format_time
from stopewatch.record import amendments, carried_alerts, events, notices, swarms, tokens, withdrawals
from stopewatch.record.backup import require_empty
from stopewatch.record.folder import Database, DataFolder, get_fact, set_fact

_AT_ONCE = 500  # This many events are copied in one transaction.
_CURRENT = """SELECT events.id, seq, time, status, received, picks, method, unzipped(body) body
    FROM events JOIN revisions USING (seq)"""
# A rebuild copies these rows unchanged. The samples behind the noise and the detections are gone.
_COPIED = {
    **dict.fromkeys(("tokens", "sessions", "bookmarks"), "1"),
    **dict.fromkeys(("noise_stacks", "noise_links", "noise_readings", "detections"), "1"),
    "revisions": "seq < 0",
    "events": "id IN (SELECT id FROM revisions WHERE seq < 0) AND seq < 0",
    "meta": "key GLOB 'noise_*' OR key GLOB 'swarm_*' OR key = 'waveforms_received'",
}


def copy_events(
    source: DataFolder,
    path: Path,
    sensors: set[str],
    since: float | None = None,
    show: Callable[[int], None] = lambda _: None,
) -> DataFolder:
    """Start or resume a folder in which each event's last revision is pending, in time order.

    Events before `since`, and those whose picks have been deleted, keep their results and are not replayed.
    `show` is called repeatedly with the number of events copied.
    """
    target = _open(source, path, since)
    progress, old = get_fact(target.db, "rebuild"), source.db
    while progress["after"] is not None:
        rows = old.execute(
            f"{_CURRENT} WHERE (time, events.id) > (?, ?) AND +seq BETWEEN 1 AND ? "
            f"ORDER BY time, events.id LIMIT {_AT_ONCE}",
            (*progress["after"], progress["seq"]),
        ).fetchall()
        with target.writing() as db:
            for row in rows:
                _enter(old, db, row, sensors, progress["since"])
            if not rows:
                _copy_rest(old, db)
                # Where an event was both detected and sent, only the sent picks now go into the model.
                db.execute(f"UPDATE events SET counted = 1 WHERE {events.SUCCESSOR} IS NOT NULL")
            progress["after"] = (rows[-1]["time"], rows[-1]["id"]) if rows else None
            set_fact(db, "rebuild", progress)
        show(events.counts(target.db)["received"])
    while catch_up(source, target, sensors):
        pass
    return target


def _open(source: DataFolder, path: Path, since: float | None) -> DataFolder:
    """Open the new folder, and lock it against a service and another rebuild."""
    instance = get_fact(source.db, "instance")
    if not (path / "format.json").exists():
        require_empty(path)
    target = DataFolder(path, create=True)
    progress: dict[str, Any] | None = get_fact(target.db, "rebuild")
    unused = not (
        get_fact(target.db, "site") or events.counts(target.db)["received"] or tokens.required(target.db)
    )
    if not (progress["source"] == instance if progress else unused) or path.samefile(source.path):
        raise StopewatchError(f"{path} is not empty, and is no rebuild of {source.path}; name a new folder")
    if progress and since not in (None, progress["since"]):
        began = "without --since" if progress["since"] is None else f"from {format_time(progress['since'])}"
        raise StopewatchError(f"the rebuild in {path} began {began}; resume it so, or name a new folder")
    target.lock("service")
    if progress is None:
        with target.writing() as db:
            start = {"source": instance, "since": since, "seq": events.newest_seq(source.db)}
            set_fact(db, "rebuild", start | {"after": (-1e18, "")})
            # The relocations that are copied do not show how far the new ones have come.
            set_fact(db, "relocated_to", 0)
            set_fact(db, "created", get_fact(source.db, "created"))
    return target


def _enter(old: Database, db: Database, row: Row, sensors: set[str], since: float | None) -> Event:
    event = Event.model_validate_json(row["body"])
    if not events.add(db, event, row["body"], row["received"], revise=True, method=row["method"]):
        return event
    events.note_picks(db, [event], sensors)
    early = since is not None and row["time"] < since
    withdrawn = events.is_withdrawn(old, event.id)
    if row["status"] != "pending" and (early or withdrawn or len(event.picks) < row["picks"]):
        _keep_results(old, db, row)
    return event


def _keep_results(old: Database, db: Database, row: Row) -> None:
    seq = events.newest_seq(db)
    stood = old.execute("SELECT * FROM events WHERE id = ? AND seq = ?", (row["id"], row["seq"])).fetchone()
    if stood is None:  # The event was revised just now, so it will be copied again.
        return
    columns = dict(stood) | {"seq": seq, "model_version": None}
    if stood["reason"] == WITHDRAWN:
        columns["counted"] = 0
    db.execute(
        f"UPDATE events SET {', '.join(f'{name} = :{name}' for name in columns)} WHERE id = :id", columns
    )
    db.execute("UPDATE revisions SET picks = ? WHERE seq = ?", (row["picks"], seq))
    for (picks,) in old.execute("SELECT picks FROM pick_results WHERE seq = ?", (row["seq"],)).fetchall():
        db.execute("INSERT INTO pick_results VALUES (?, ?)", (seq, picks))
    query = "SELECT events, location FROM relocations WHERE seq = ?"
    for relocation in old.execute(query, (row["seq"],)).fetchall():
        db.execute("INSERT INTO relocations VALUES (?, ?, ?)", (seq, *relocation))
    _copy_rows(old, db, "twins", "id = ?", row["id"])


def _copy_rows(old: Database, db: Database, table: str, condition: str, *values: object) -> None:
    for row in old.execute(f"SELECT * FROM {table} WHERE {condition}", values):
        verb = "IGNORE" if table == "events" else "REPLACE"  # A replaced event would be counted twice.
        db.execute(f"INSERT OR {verb} INTO {table} VALUES ({', '.join('?' * len(row))})", tuple(row))


def _copy_rest(old: Database, db: Database) -> None:
    for table, condition in _COPIED.items():
        if condition == "1":
            db.execute(f"DELETE FROM {table}")
        _copy_rows(old, db, table, condition)
    db.execute("UPDATE event_hours SET summary = NULL WHERE summary IS NOT NULL")
    amendments.copy(old, db)


def catch_up(source: DataFolder, target: DataFolder, sensors: set[str]) -> int:
    """Copy the next events and amendments that the source has since received. Return how many events."""
    progress = get_fact(target.db, "rebuild")
    with source.reading() as old, target.writing() as db:
        amendments.copy(old, db)
        rows = old.execute(
            f"""SELECT revisions.id, revisions.seq, time, status, received, picks, method, unzipped(body) body
            FROM revisions CROSS JOIN events ON events.id = revisions.id AND events.seq = revisions.seq
            WHERE revisions.seq > ? ORDER BY revisions.seq LIMIT {_AT_ONCE}""",
            (progress["seq"],),
        ).fetchall()
        for row in rows:
            event = _enter(old, db, row, sensors, progress["since"])
            # A detection is entered as it was before a sent event could supersede it.
            if row["method"] == "automatic_picks":
                _copy_rows(old, db, "detections", "id = ?", event.id)
                db.execute("UPDATE detections SET event = id WHERE id = ?", (event.id,))
            elif row["method"] == "picks":
                swarms.supersede(db, event)
        withdrawals.copy(old, db)
        if rows:
            set_fact(db, "rebuild", progress | {"seq": rows[-1]["seq"]})
    return len(rows)


def pause(source: DataFolder, target: DataFolder) -> None:
    """Bring the tokens, the results from waveforms, and the alerts of large events up to date."""
    with source.reading() as old, target.writing() as db:
        _copy_rest(old, db)
        carried_alerts.copy_large_events(old, db)


def kept(db: Database) -> Counter[str]:
    """Count by status the events of a rebuilt folder that kept their results and were not replayed."""
    query = """SELECT status, count(*) FROM events INDEXED BY events_by_version
        WHERE model_version IS NULL AND status != 'pending' GROUP BY status"""
    return Counter(dict(db.execute(query).fetchall()))


def is_published(db: Database) -> bool:
    """Return whether the filter has started on this folder, which it must even with no event to replay."""
    return get_fact(db, "summary") is not None


def judge(target: DataFolder, lost: list[dict[str, Any]], *, drop_alerts: bool) -> str | None:
    """Store and return why a rebuild must not go into service, or None if it may.

    `lost` holds the active alerts that it did not find again. A replay of every event has judged them by the
    new settings. One that lacks events has not judged them.
    """
    query = f"""SELECT count(*) FROM events INDEXED BY events_by_version
        WHERE model_version IS NULL AND status = 'assimilated' AND {events.REPEAT} IS NULL"""
    lacking, refusal = target.db.execute(query).fetchone()[0], None
    if lost and lacking and not drop_alerts:
        refusal = (
            f"{len(lost)} standing alert(s) were not found again ({', '.join(each['id'] for each in lost)}), "
            f"perhaps because {lacking} events lie before --since or have lost their picks. No service "
            f"starts on {target.path} until they have cleared or been accepted and the rebuild is run again, "
            "or it is run with --drop-alerts"
        )
    with target.writing() as db:
        set_fact(db, "rebuild", get_fact(db, "rebuild") | {"refusal": refusal})
    return refusal


def end(folder: DataFolder) -> None:
    """Take a rebuilt folder into service. From now on it has a history of its own."""
    if progress := get_fact(folder.db, "rebuild"):
        if progress["after"] is not None:
            raise StopewatchError(f"{folder.path} lacks events; run the same `stopewatch rebuild` again")
        if progress.get("refusal"):
            raise StopewatchError(progress["refusal"])
        with folder.writing() as db:
            set_fact(db, "posted", notices.newest(db))  # The replay's alerts are not sent to webhooks.
            set_fact(db, "rebuild", None)
