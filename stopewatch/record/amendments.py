"""This module stores amendments. Each waits for its time, and comes into force as a step of the filter."""

import hashlib
import json
from collections.abc import Iterable
from sqlite3 import Row
from typing import Any

from stopewatch.arrays import Array
from stopewatch.errors import SiteError
from stopewatch.events import format_time
from stopewatch.mine.amendments import (
    KINDS,
    REFERENCE,
    Amendment,
    PlaceSensor,
    RemoveSolid,
    RetireSensor,
    Unfit,
    amended,
    check_sensor,
    nodes_of,
    subject_of,
)
from stopewatch.mine.site import Site
from stopewatch.record import events
from stopewatch.record.events import Conflict
from stopewatch.record.folder import Database, get_fact, set_fact
from stopewatch.record.packing import pack, unpack

_BULK = {"triangles", "model"}  # These large fields are stored apart, and read only when they are needed.
_BRIEF = "number, id, subject, time, body, digest, received, declared_by, version, reason"


def _parse(row: Row, *, whole: bool = False) -> Amendment:
    body = json.loads(row["body"])
    if whole:
        body |= json.loads(row["bulk"])
    return KINDS[body["kind"]].model_validate(body)


def find(db: Database, amendment_id: str) -> Row | None:
    return db.execute(f"SELECT {_BRIEF} FROM amendments WHERE id = ?", (amendment_id,)).fetchone()


def page(db: Database, after: int, limit: int) -> list[Row]:
    query = f"SELECT {_BRIEF} FROM amendments WHERE number > ? ORDER BY number LIMIT ?"
    return db.execute(query, (after, limit)).fetchall()


def describe(db: Database, row: Row) -> dict[str, Any]:
    left = get_fact(db, "tables_to_solve") or {}
    return {
        "amendment": json.loads(row["body"]),
        "state": "waiting" if row["version"] is None else "in_force",
        "model_version": row["version"],
        "tables_to_solve": left.get(f"amendment {row['number']}")
        if row["version"] is None
        else left.get(f"version {row['version']}", 0),
        "received": format_time(row["received"]),
        "by": row["declared_by"],
        "reason": row["reason"],
    }


def note_tables(db: Database, ahead: dict[int, int], behind: dict[int, int]) -> None:
    """Record how many tables are yet to be solved.

    `ahead` has the counts of waiting amendments, by their numbers. `behind` has those of amendments in force,
    by the model version at which they came into force.
    """
    left = {f"amendment {number}": count for number, count in ahead.items()}
    set_fact(db, "tables_to_solve", left | {f"version {version}": count for version, count in behind.items()})


def declare(
    db: Database, site: Site, amendment: Amendment, who: str | None, now: float, why: str | None = None
) -> None:
    """Store an amendment that `nodes_of` has accepted. Storing the same one again changes nothing."""
    digest = hashlib.sha256(amendment.model_dump_json().encode()).hexdigest()
    if old := find(db, amendment.id):
        if old["digest"] != digest:
            raise Conflict(f"the amendment {amendment.id!r} is already stored with other content")
        return
    if isinstance(amendment, PlaceSensor | RetireSensor):
        check_sensor(amendment, site, [_parse(row) for row in page(db, 0, -1)])
    if isinstance(amendment, RemoveSolid):
        query = "SELECT 1 FROM amendments WHERE subject = ?"
        if not db.execute(query, (subject_of(amendment),)).fetchone():
            raise Unfit(f"no solid is named {amendment.name!r}", "name")
    db.execute(
        "INSERT INTO amendments (id, subject, time, body, digest, received, declared_by, bulk, reason) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        (
            amendment.id,
            subject_of(amendment),
            amendment.time and amendment.time.timestamp(),
            amendment.model_dump_json(exclude=_BULK, exclude_none=True),
            digest,
            now,
            who,
            amendment.model_dump_json(include=_BULK),
            why,
        ),
    )


def withdraw(db: Database, row: Row) -> None:
    if row["version"] is not None:
        raise Conflict("it is in force; correct it with another amendment")
    query = "SELECT id FROM amendments WHERE subject = ? AND number > ? ORDER BY number DESC"
    if later := db.execute(query, (row["subject"], row["number"])).fetchone():
        raise Conflict(f"the amendment {later[0]!r} follows it; withdraw that first")
    db.execute("DELETE FROM amendments WHERE number = ?", (row["number"],))


def waiting(db: Database) -> dict[int, float]:
    """Return the event time at which each waiting amendment is due, by its number.

    The amendments of one subject keep their order.
    """
    due: dict[int, float] = {}
    latest: dict[str, float] = {}
    for number, subject, time in db.execute(
        "SELECT number, subject, time FROM amendments WHERE version IS NULL ORDER BY number"
    ):
        earlier = latest.get(subject, float("-inf"))
        due[number] = latest[subject] = earlier if time is None else max(time, earlier)
    return due


def of_the_reference(db: Database) -> set[int]:
    """Return the numbers of the waiting amendments that replace the reference model."""
    query = "SELECT number FROM amendments WHERE version IS NULL AND subject = ?"
    return {row[0] for row in db.execute(query, (REFERENCE,))}


def with_nodes(db: Database, site: Site, numbers: list[int]) -> dict[int, tuple[Amendment, Array]]:
    """Return the numbered amendments that have not been withdrawn, each with what `nodes_of` gives for it."""
    found = {}
    for number in sorted(numbers):
        if row := db.execute("SELECT body, bulk FROM amendments WHERE number = ?", (number,)).fetchone():
            found[number] = _parse(row), nodes_of(_parse(row, whole=True), site)
    return found


def enact(db: Database, coming: dict[int, tuple[Amendment, Array]], version: int) -> None:
    """Mark the amendments that `with_nodes` gave as in force from this model version."""
    db.executemany(
        "UPDATE amendments SET version = ?, seq = ?, nodes = ? WHERE number = ?",
        [(version, events.newest_seq(db), pack(nodes), number) for number, (_, nodes) in coming.items()],
    )


def nearby_events(db: Database, seq: int) -> tuple[Row | None, Row | None]:
    """Return `time` and `received` of the events that were stored just before and just after a revision."""
    query = """SELECT time, received FROM revisions CROSS JOIN events
        ON events.id = revisions.id AND events.seq = revisions.seq
        WHERE revisions.seq > 0 AND revisions.seq {} ? ORDER BY revisions.seq {} LIMIT 1"""
    before, after = (db.execute(query.format(*way), (seq,)).fetchone() for way in (("<", "DESC"), (">", "")))
    return before, after


def last_version(db: Database) -> int:
    """Return the model version at which the site last changed."""
    return db.execute("SELECT coalesce(max(version), 0) FROM amendments").fetchone()[0]


def site_at(db: Database, site: Site, version: int, coming: Iterable[tuple[Amendment, Array]] = ()) -> Site:
    """Return the site file's `site` as amended up to a model version, and then by the `coming` amendments."""
    query = "SELECT body, nodes FROM amendments WHERE version <= ? ORDER BY version, number"
    in_force = [(_parse(row), unpack(Array, row["nodes"])) for row in db.execute(query, (version,))]
    return amended(site, [*in_force, *coming])


def check_all(db: Database, site: Site) -> set[str]:
    """Raise if an amendment does not fit this site's grid. Return the sensors that the amendments name."""
    sensors = set()
    for row in db.execute("SELECT * FROM amendments"):
        try:
            nodes_of(amendment := _parse(row, whole=True), site)
        except Unfit as error:
            raise SiteError(
                f"{site.path} does not fit the amendment of {row['subject']}: {error.args[0]}"
            ) from None
        sensors |= {amendment.sensor} if isinstance(amendment, PlaceSensor | RetireSensor) else set()
    return sensors


def copy(source: Database, target: Database) -> None:
    """Copy the amendments that the target lacks, as waiting. Delete those withdrawn since the last copy."""
    columns = "number, id, subject, time, body, digest, received, declared_by, bulk, reason"
    theirs, ours = (
        {row[0] for row in db.execute("SELECT number FROM amendments")} for db in (source, target)
    )
    for number in ours - theirs:
        target.execute("DELETE FROM amendments WHERE number = ? AND version IS NULL", (number,))
    for number in sorted(theirs - ours):
        rows = source.execute(f"SELECT {columns} FROM amendments WHERE number = ?", (number,))
        target.executemany(
            f"INSERT OR IGNORE INTO amendments ({columns}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows
        )
