"""When the travel-time tables no longer fit the mean model, and how much of them to make again."""

import numpy as np

from stopewatch.anisotropy import metric
from stopewatch.arrays import Floats
from stopewatch.mine.site import Layout
from stopewatch.model import Model

_LOCAL = 0.06  # log velocity; rays bend around a body that is this far from the tables' model
_OVERALL = 0.015  # the same, as a root mean square over the lattice
_RESCALED = 0.005  # of a time in any direction, which moves a first location by a metre or two
_URGENT = 3.0  # times those drifts, at which tables are solved whatever they cost
_NODES_AN_EVENT = 200_000  # of a table, that are solved in about the time that a large site's event takes
_WAITS = (20, 60, 150)  # events before the first, the second and each later generation


def next_tables(
    logs: Floats, metrics: Floats, model: Model, *, affordable: bool = True
) -> tuple[Floats, Floats] | None:
    """The logs and the metrics that tables with these should now have, or None if they will do.

    The level and the anisotropy bend no ray, and are applied as a table is read. So unless the rock itself
    has moved, the same `logs` come back, and nothing need be solved.
    """
    drift = model.logs - logs
    levels = drift.mean(axis=1, dtype=float)
    drift = drift - levels[:, None]
    drifted = max(np.abs(drift).max() / _LOCAL, np.sqrt(np.mean(drift**2)) / _OVERALL)
    if drifted > (1 if affordable else _URGENT):
        return model.logs, metric(model.anisotropy)
    wanted = np.exp(-2 * levels)[:, None, None] * metric(model.anisotropy)
    return (logs, wanted) if np.abs(np.linalg.eigvalsh(wanted - metrics)).max() > 2 * _RESCALED else None


def has_waited(events_since: int, generation: int) -> bool:
    return events_since >= _WAITS[min(generation, len(_WAITS) - 1)]


def is_affordable(layout: Layout, events: int, events_at_last: int) -> bool:
    """Whether solving the tables now keeps their cost, in the long run, below that of the events."""
    worth = max(2 * len(layout.sensors) * layout.grid.size // _NODES_AN_EVENT, 1)
    return events // worth > events_at_last // worth
