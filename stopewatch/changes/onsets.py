"""The time at which a step in the residuals began.

For delays g that begin at event k, the score in standard errors is

    z_k = sum g'Wr / sqrt(sum g'Wg + 1 / s^2)

where the sums are over the events from k on, and s is the prior standard deviation of an amount. The
likeliest onset is the k with the largest z_k.
"""

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.constants import AMOUNT_STD, LEAST_OLDER_SHARE
from stopewatch.changes.field import Onset
from stopewatch.changes.history import History, Window
from stopewatch.changes.scan import Candidate


def window_for(history: History, onset: Onset, picks_before: int) -> Window:
    """The events since an onset, and so many picks before it, which separate a change from static rock."""
    first = len(history.ids) - len(history.since(onset.seconds).ids)
    return Window(history, int(np.searchsorted(history.starts, history.starts[first] - picks_before)))


def likeliest_onset(window: Window, unit_delays: Floats, residual: Floats) -> tuple[float, float]:
    """The time from which a positive step of these delays fits best, and its score in standard errors."""
    picks, shape = window.picks, window.relocated(unit_delays[:, None])[:, 0]
    scores, informations = (
        np.cumsum(window.by_event(picks.weights * shape * other)[::-1])[::-1] for other in (residual, shape)
    )
    scores /= np.sqrt(informations + AMOUNT_STD**-2)
    return float(window.seconds[np.argmax(scores)]), float(scores.max())


def onsets_to_try(history: History, candidate: Candidate) -> list[Onset]:
    """The likeliest step, the likeliest step among the newest events, and a ramp that began earlier.

    The second is for a change that follows a move of the sources, at which static rock also makes a step.
    """

    def step_in(events: int) -> float:
        window = history.last(events)
        unit = np.sign(candidate.amount) * candidate.ellipsoid.delays(
            window.picks.paths, window.picks.travel, window.phase
        )
        return max(likeliest_onset(window, unit, window.picks.residual)[0], history.oldest_seconds)

    step = step_in(2 * history.events_since(candidate.onset))
    # The step that fits a ramp best lies a third of the way up it.
    now = max(history.latest, step)
    start = max(step - (now - step) / 2, history.oldest_seconds)
    steps = [Onset(step), Onset(max(step_in(history.age_at(step) // 2 + 1), step))]
    # While the filter first learns the rock, it moves the sources steadily, and their residuals drift. So a
    # ramp can be told from that only if there are at least half as many events before it as in it.
    has_earlier_events = history.number_at(start) >= LEAST_OLDER_SHARE * history.age_at(start)
    return [*steps, Onset(start, now - start)] if has_earlier_events else steps
