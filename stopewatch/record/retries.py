"""This module queues rejected events to be processed again."""

from collections.abc import Iterator

from stopewatch.errors import StopewatchError
from stopewatch.record import events
from stopewatch.record.folder import Database, DataFolder

# A reason that begins with one of these is a failure of the processing, and not of the picks.
_FAILURES = ("every worker that", "locating it failed", "the assimilator died", "its analysis was refused")
_AT_ONCE = 200


def rejected(db: Database, start: float | None, end: float | None, *, any_reason: bool) -> Iterator[str]:
    """Yield the ids of events rejected for a processing failure, or for `any_reason`, oldest first."""
    after = (-1e18 if start is None else start, "")
    while rows := db.execute(
        f"""SELECT time, id, reason FROM events WHERE status = 'rejected' AND seq > 0
        AND {events.NOT_WITHDRAWN} AND (time, id) > (?, ?) AND time < ? ORDER BY time, id LIMIT {_AT_ONCE}""",
        (*after, 1e18 if end is None else end),
    ).fetchall():
        yield from (row["id"] for row in rows if any_reason or row["reason"].startswith(_FAILURES))
        after = rows[-1]["time"], rows[-1]["id"]


def retry(folder: DataFolder, ids: list[str], now: float) -> int:
    """Make rejected events pending again, behind those that wait. Return how many still had their picks."""
    for event_id in ids:
        if (row := events.find(folder.db, event_id)) is None:
            raise StopewatchError(f"no event has the id {event_id!r}; nothing was changed")
        if events.is_withdrawn(folder.db, event_id):
            raise StopewatchError(f"the event {event_id!r} is withdrawn, until a PUT; nothing was changed")
        if row["status"] != "rejected":
            raise StopewatchError(f"the event {event_id!r} is {row['status']}; nothing was changed")
    count = 0
    for first in range(0, len(ids), _AT_ONCE):
        with folder.writing() as db:
            count += sum(events.retry(db, event_id, now) for event_id in ids[first : first + _AT_ONCE])
    return count
