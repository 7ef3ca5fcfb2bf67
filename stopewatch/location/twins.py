"""One event under two ids, such as an automatic and a reviewed one."""

import numpy as np

from stopewatch.events import Event, to_microseconds
from stopewatch.mine.site import Layout

SEARCH_SECONDS = 2.0  # between the first arrivals of two events that may be twins
_SHARED = 3  # picks of the same sensor and phase, below which two events cannot be compared
_PICK_ERRORS = 5.0  # a reviewer moves a pick by a few errors
_OF_MOVEOUT = 0.05  # or by this share of the time that the wave takes to cross the array


def are_twins(first: Event, second: Event, layout: Layout) -> bool:
    """Whether most of the picks that they share mark the same arrivals.

    Only the times themselves are compared, so a doublet, or a shot repeated from one place, is never a twin.
    """
    one, other = (
        {(pick.sensor, pick.phase): pick for pick in event.picks if pick.sensor in layout.sensor_ids}
        for event in (first, second)
    )
    pairs = [(one[key], other[key]) for key in one.keys() & other.keys()]
    if len(pairs) < max(min(_SHARED, len(one), len(other)), 1):
        return False
    seconds = np.array([[to_microseconds(pick.time) for pick in pair] for pair in pairs])
    seconds = (seconds - seconds.min()) / 1e6
    sigma = np.median([max(pick.sigma or layout.pick_sigma for pick in pair) for pair in pairs])
    moveout = np.subtract(*np.quantile(seconds[:, 0], [0.9, 0.1]))
    return bool(
        np.median(np.abs(seconds[:, 0] - seconds[:, 1])) <= max(_PICK_ERRORS * sigma, _OF_MOVEOUT * moveout)
    )
