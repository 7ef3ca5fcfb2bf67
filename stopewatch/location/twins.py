"""Recognition of twins: one event that was sent under two ids, such as an automatic and a reviewed one."""

import numpy as np

from stopewatch.events import Event, to_microseconds
from stopewatch.mine.site import Layout

SEARCH_SECONDS = 2.0  # The first arrivals of twins are at most this far apart.
_FEWEST_SHARED = 3  # Two events are compared only if they share this many pairs of sensor and phase.
_PICK_ERRORS = 5.0  # A reviewer may move a pick by this many standard deviations.
_MOVEOUT_FRACTION = 0.05  # A pick may also move by this fraction of the moveout across the array.


def are_twins(first: Event, second: Event, layout: Layout) -> bool:
    """Return whether most of the picks that two events share mark the same arrivals.

    Only the times themselves are compared, so a doublet, or a shot repeated from one place, is never a twin.
    """
    known = set(layout.sensor_ids)
    one, other = (
        {(pick.sensor, pick.phase): pick for pick in event.picks if pick.sensor in known}
        for event in (first, second)
    )
    pairs = [(one[key], other[key]) for key in one.keys() & other.keys()]
    if len(pairs) < max(min(_FEWEST_SHARED, len(one), len(other)), 1):
        return False
    seconds = np.array([[to_microseconds(pick.time) for pick in pair] for pair in pairs])
    seconds = (seconds - seconds.min()) / 1e6
    sigma = np.median([max(pick.sigma or layout.pick_sigma for pick in pair) for pair in pairs])
    moveout = np.subtract(*np.quantile(seconds[:, 0], [0.9, 0.1]))
    return bool(
        np.median(np.abs(seconds[:, 0] - seconds[:, 1]))
        <= max(_PICK_ERRORS * sigma, _MOVEOUT_FRACTION * moveout)
    )
