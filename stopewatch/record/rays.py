"""This module stores the rays of the newest events, which are kept only for display."""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.grid import Grid
from stopewatch.location.observation import Rays
from stopewatch.record.folder import Database
from stopewatch.record.packing import pack, unpack

KEPT = 1000  # The rays of this many revisions are kept.
_STEPS = 2**16 - 1


@dataclass(frozen=True)
class _Stored:
    """A corner is `low + step * corners` in mine coordinates, good to a 131,000th of the rays' span."""

    pick: Indices
    low: list[float]
    step: float
    corners: Indices  # The shape is (rays, corners, 3), with 16 bits for each number.


def keep(db: Database, seq: int, rays: Rays | None, grid: Grid) -> None:
    """Store a revision's rays, and drop those that are now too old."""
    db.execute("DELETE FROM rays WHERE seq <= ?", (seq - KEPT,))
    if rays is None:
        return
    paths = grid.to_mine(rays.paths)
    low = paths.min(axis=(0, 1))
    step = float((paths - low).max()) / _STEPS or 1.0
    corners = np.rint((paths - low) / step).astype("<u2")
    stored = _Stored(rays.pick.astype("<u2"), low.tolist(), step, corners)
    db.execute("INSERT OR REPLACE INTO rays VALUES (?, ?)", (seq, pack(stored)))


def of_event(db: Database, event_id: str) -> dict[int, Floats]:
    """Return an event's ray paths, by the index of the pick in the event.

    Each is (corners, 3) in mine coordinates, and runs from the source to the sensor.
    """
    row = db.execute("SELECT paths FROM events JOIN rays USING (seq) WHERE id = ?", (event_id,)).fetchone()
    if row is None:
        return {}
    stored = unpack(_Stored, row[0])
    return dict(zip(stored.pick.tolist(), stored.low + stored.step * stored.corners, strict=True))
