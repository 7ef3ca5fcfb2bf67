"""How many events a step takes, and how they are divided into batches.

A batch is analysed in one Kalman update, whose cost is cubic in its picks. On a large lattice, a step of a
backlog holds several batches. The test for change of each then runs beside the filtering of the one before,
and the model is summarised and published only once.
"""

from collections.abc import Iterator

import numpy as np

from stopewatch.enkf.filter import FilterState
from stopewatch.enkf.thinning import MOST_PICKS, is_costly
from stopewatch.mine.site import Site

# A batch is screened in the model before it, so it has no more events than that holds, or so many at first.
_FIRST_BATCH = 3
_FEWEST_PICKS = 10  # An event counts as at least so many picks of a batch, since each has a fixed cost.
_MOST_BATCHES = 12  # All but the last then overlap with a test, and a step still takes only seconds.
# The test for change sees the model as it was before the step, so the step adds at most this share to it.
_OF_THE_PAST = 0.5
_LONGEST_SECONDS = 3600.0  # Event rates are hourly, and so is the history of models. Neither may be skipped.


def step_size(state: FilterState, site: Site, picks: list[int]) -> int:
    """How many of the waiting events, which have so many picks each, to take in the next step."""
    if site.settings.forecast.sphere_change or site.settings.filter.solver != "rays":
        return 1  # The published method gains nothing from a batch.
    ends = [batch.stop for batch in _filled(site, picks)][:_MOST_BATCHES]
    most = min(_OF_THE_PAST * state.events, _LONGEST_SECONDS * state.clock.event_rate) * is_costly(site)
    return max([min(ends[0], max(state.events, _FIRST_BATCH)), *(end for end in ends if end <= most)])


def batches(site: Site, picks: list[int]) -> list[slice]:
    """Divide a step's events, which have so many picks each."""
    return list(_filled(site, picks)) if is_costly(site) else [slice(0, len(picks))]


def _filled(site: Site, picks: list[int]) -> Iterator[slice]:
    totals, first = np.cumsum([0, *np.clip(picks, _FEWEST_PICKS, MOST_PICKS)]), 0
    while first < len(picks):
        fit = np.searchsorted(totals, totals[first] + site.settings.filter.batch_picks, "right") - 1
        yield slice(first, first := max(int(fit), first + 1))
