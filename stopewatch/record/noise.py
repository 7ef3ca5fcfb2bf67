"""This module stores hourly stacks of noise correlations, and the dv/v series measured from them."""

from collections import defaultdict
from dataclasses import astuple

from stopewatch.mine.site import Site
from stopewatch.noise import links, maps, series
from stopewatch.noise.links import Link
from stopewatch.noise.series import FREE_HOURS, Reading
from stopewatch.noise.stacks import Stack
from stopewatch.record.folder import Database, DataFolder, get_fact, set_fact
from stopewatch.record.packing import pack, unpack
from stopewatch.settings.waveforms import MEMORY, NoiseSettings


def hours(db: Database) -> list[int]:
    """Return the hours that have a stack, in order."""
    return [row[0] for row in db.execute("SELECT hour FROM noise_stacks ORDER BY hour")]


def newest_hour(db: Database) -> int | None:
    return db.execute("SELECT max(hour) FROM noise_stacks").fetchone()[0]


def load(db: Database, hour: int) -> Stack | None:
    row = db.execute("SELECT sums FROM noise_stacks WHERE hour = ?", (hour,)).fetchone()
    return row and unpack(Stack, row[0], copy=False)


def resume(db: Database, hour: int, empty: Stack) -> Stack:
    """Return the stack `empty` with what is stored of the hour added to it."""
    return empty.plus(stored) if (stored := load(db, hour)) else empty


def long_stack(db: Database, count: int) -> Stack | None:
    """Return the sum of the newest `count` hourly stacks, or None if there are none."""
    return _summed(db, hours(db)[-count:])


def change_map(db: Database, site: Site, before: list[int], after: list[int]) -> maps.ChangeMap:
    """Map the velocity change between two lists of stacked hours. This may raise `NoMap`."""
    earlier, later = _summed(db, before), _summed(db, after)
    assert earlier and later
    return maps.between(earlier, later, site.layout.grid, site.settings.noise)


def revision(db: Database) -> int:
    """Return a counter that rises whenever a stack is stored."""
    return get_fact(db, "noise_revision") or 0


def _summed(db: Database, chosen: list[int]) -> Stack | None:
    total = None
    for hour in reversed(chosen):
        total = load(db, hour) if total is None else resume(db, hour, total)
    return total


def is_too_late(db: Database, hour: int) -> bool:
    """Return whether stacks that the hour must be compared with have been deleted."""
    earlier = db.execute("SELECT count(*) FROM noise_stacks WHERE hour < ?", (hour,)).fetchone()[0]
    return bool(get_fact(db, "noise_pruned")) and earlier < MEMORY


def put(db: Database, hour: int, stack: Stack) -> None:
    """Store an hour's stack, and mark that hour and all later ones as still to be measured."""
    db.execute("INSERT OR REPLACE INTO noise_stacks VALUES (?, ?)", (hour, pack(stack)))
    set_fact(db, "noise_revision", revision(db) + 1)
    set_fact(db, "noise_unmeasured", min(hour, get_fact(db, "noise_unmeasured") or hour))


def put_if_more(db: Database, hour: int, before: Stack, stack: Stack) -> None:
    """Store an hour that is new, or that has gained windows since it was resumed as `before`."""
    if stack.seen.sum() > before.seen.sum() or hour not in hours(db):
        put(db, hour, stack)


def is_behind(db: Database) -> bool:
    return get_fact(db, "noise_unmeasured") is not None


def measure_next(folder: DataFolder, settings: NoiseSettings) -> int | None:
    """Measure the first waiting hour against earlier ones, and solve the series for the day up to it.

    Return that hour, or None if none waits.
    """
    db = folder.db
    if (hour := get_fact(db, "noise_unmeasured")) is None or (stack := load(db, hour)) is None:
        return None
    stored = hours(db)
    others = ((then, load(db, then)) for then in links.partners(hour, stored))
    earlier = {then: links.aligned(other, stack, settings) for then, other in others if other}
    found, place = links.measure(hour, stack, earlier, settings), stored.index(hour)
    with folder.writing():
        db.execute("DELETE FROM noise_links WHERE hour = ?", (hour,))
        db.executemany("INSERT INTO noise_links VALUES (?, ?, ?, ?, ?, ?, ?, ?)", map(astuple, found))
        _solve(db, stored[max(place + 1 - FREE_HOURS, 0)], hour)
        pass_over(db)
    return hour


def pass_over(db: Database) -> None:
    """Mark the first waiting hour as done, so that the next stored hour is measured next."""
    query = "SELECT min(hour) FROM noise_stacks WHERE hour > ?"
    set_fact(db, "noise_unmeasured", db.execute(query, (get_fact(db, "noise_unmeasured"),)).fetchone()[0])


def _solve(db: Database, first: int, last: int) -> None:
    own, held = defaultdict(list), defaultdict[str, dict[int, Reading]](dict)
    for row in db.execute("SELECT * FROM noise_links WHERE hour BETWEEN ? AND ?", (first, last)):
        own[row["sensor"]].append(Link(*row))
    anchors = """SELECT * FROM noise_readings WHERE hour IN
        (SELECT earlier FROM noise_links WHERE hour BETWEEN ?1 AND ?2 AND earlier < ?1)"""
    for row in db.execute(anchors, (first, last)):
        held[row["sensor"]][row["hour"]] = Reading(*row)
    db.execute("DELETE FROM noise_readings WHERE hour BETWEEN ? AND ?", (first, last))
    db.executemany(
        "INSERT INTO noise_readings VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        [astuple(each) for sensor in own for each in series.solve(own[sensor], first, held[sensor])],
    )


def prune(db: Database, keep: int) -> None:
    """Delete all but the newest stacks. The series stay."""
    if len(stored := hours(db)) > keep:
        db.execute("DELETE FROM noise_stacks WHERE hour < ?", (stored[-keep],))
        db.execute("DELETE FROM noise_links WHERE hour < ?", (stored[-keep],))
        set_fact(db, "noise_pruned", True)


def readings(db: Database, start: float, end: float) -> dict[str, list[Reading]]:
    """Return the readings with start <= hour < end, by sensor and in order."""
    found = defaultdict(list)
    for row in db.execute(
        "SELECT * FROM noise_readings WHERE hour >= ? AND hour < ? ORDER BY hour", (start, end)
    ):
        found[row["sensor"]].append(Reading(*row))
    return found


def first_hour(db: Database) -> int | None:
    query = """SELECT min(hour) FROM
        (SELECT min(hour) hour FROM noise_stacks UNION SELECT min(hour) FROM noise_readings)"""
    return db.execute(query).fetchone()[0]
