"""Records for tests that need no filter."""

from datetime import UTC, datetime

from stopewatch.events import Event, format_time
from stopewatch.record import events
from stopewatch.results import Location, PickResult, Result

START = 1_767_225_600.0  # 2026 begins
SENSORS = {f"S{number:02d}" for number in range(1, 36)}


def send(db, name, time, received=None, revise=False):
    """An event of 70 picks."""
    picks = [
        {
            "sensor": sensor,
            "phase": phase,
            "time": format_time(time + (7919 * n * (time % 997 + 1) % 99_991) / 1e6),
        }
        for n, (sensor, phase) in enumerate((sensor, phase) for sensor in sorted(SENSORS) for phase in "PS")
    ]
    event = Event(id=name, picks=picks)
    return events.add(db, event, event.model_dump_json(exclude_none=True), received or time, revise=revise)


def settle(db, reason=None):
    """All that is pending."""
    for item in events.waiting(db, 0, 10**6):
        place = Location(1.0, 2.0, 3.0, datetime.fromtimestamp(item.received, UTC), [[0.0] * 3] * 3)
        picks = [PickResult("used", 1e-3 / (n + item.seq), 1e-4 / (n + item.seq)) for n in range(item.picks)]
        result = Result(item.id, "rejected" if reason else "assimilated", reason, place, picks, 1e-3, 1e-4)
        events.settle(db, item, result, item.seq)


def contents(db):
    """Every row of every table."""
    tables = [row[0] for row in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    return {table: sorted(map(repr, map(tuple, db.execute(f"SELECT * FROM {table}")))) for table in tables}
