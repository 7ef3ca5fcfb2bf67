"""The errors that recent increments leave in the residuals, which must not pass for a new change.

Rays bend and sources move, so the linear model explains an increment's delays d only to one part in 30,
however many picks there are. Its error has two parts.

One may have the very shape of the template that is being tested, but it came at the increment's own onset. It
is a nuisance term. For a template with the regressor h, the prior variance of its amount is

    d'Wd / (30^2 h'Wh)

summed over the template's rays. So a change with the increment's onset must be well over a thirtieth of it,
while a later step is told apart by its time. The other part is scatter. It adds e'We / 30^2 to the
overdispersion, where e is what the delays d would have left in the residuals.
"""

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes.constants import AGE_RATIO, LARGEST_SIGNAL, MOST_OPEN
from stopewatch.changes.field import ChangeField, Onset
from stopewatch.changes.history import History, Window
from stopewatch.changes.nuisance import Columns


class KnownChanges:
    """The newest increments' delays in a window.

    One that is much older than the `onset` is left out, since the station terms have absorbed its error.
    """

    def __init__(self, history: History, change: ChangeField, window: Window, onset: Onset) -> None:
        oldest, picks = AGE_RATIO**3 * history.age_at(onset.seconds), window.picks
        recent = [
            each
            for each in change.increments[-2 * MOST_OPEN :]
            if history.age_at(each.onset.seconds) <= oldest
        ]
        self._window = window
        self._shares, self._delays = np.zeros((2, len(picks.table), len(recent)))
        for column, each in enumerate(recent):
            self._shares[:, column] = shares = window.by_pick(each.onset.share_at(window.seconds))
            since = np.flatnonzero(shares)
            delays = each.anomaly.delays(picks.paths[since], picks.travel[since], window.phase[since])
            self._delays[since, column] = shares[since] * delays

    def error_terms(self, unit: Floats, time_function: Floats, regressor: Floats) -> Columns:
        """A column for each increment, with a template's `unit` delays from that increment's onset on.

        The variance is that for the sum of their delays, and is shared among them by their own.
        """
        weights = self._window.picks.weights
        on_rays = weights * (unit * time_function != 0)
        own, total = on_rays @ self._delays**2, float(on_rays @ self._delays.sum(axis=1) ** 2)
        variance = total / LARGEST_SIGNAL**2 / max(float(weights @ regressor**2), 1e-30)
        variances = variance * own / max(float(own.sum()), 1e-30)
        kept = variances > 0
        return Columns(self._window.replay(unit[:, None] * self._shares[:, kept])[0], variances[kept])

    def added_variance(self, rays: Mask) -> float:
        """The variance that the increments' errors add to these rays, over that of their picks."""
        signal = self._window.regressor(self._delays.sum(axis=1)) * rays
        return float(self._window.picks.weights @ signal**2) / LARGEST_SIGNAL**2
