"""When the travel-time tables no longer fit the mean model well enough."""

import numpy as np

from stopewatch.grid import Array

_LOCAL = 0.06  # log velocity; rays bend around a body that is this far from the tables' model
_OVERALL = 0.015
_FIRST_WAIT, _WAIT = 20, 150  # events between generations


def tables_are_stale(tables: Array, mean: Array, events_since: int, generation: int) -> bool:
    """Both models are (2, nodes) logs of velocity over the reference."""
    drift = mean - tables
    if events_since < min(_FIRST_WAIT * 3 ** min(generation, 3), _WAIT):
        return False
    return bool(np.abs(drift).max() > _LOCAL or np.sqrt(np.mean(drift**2)) > _OVERALL)
