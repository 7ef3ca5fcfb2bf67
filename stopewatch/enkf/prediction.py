"""What the ensemble predicts for a batch of picks.

By Fermat's principle a small change of the model leaves a ray where it is, so a member's time is the
integral of its slowness along the ray that the tables gave.
"""

from functools import cache

import numpy as np
from scipy import sparse

from stopewatch.enkf.ensemble import LEVELS, Ensemble
from stopewatch.enkf.taper import RayView
from stopewatch.grid import Array, Lattice
from stopewatch.location.observation import Rays


class Batch:
    """The rays of several events, stacked. `spans[n]` are the rows of event n."""

    def __init__(self, rays: list[Rays], lattice: Lattice) -> None:
        self.rays = rays
        ends = np.cumsum([len(each.pick) for each in rays])
        self.spans = [slice(end - len(each.pick), end) for each, end in zip(rays, ends, strict=True)]
        self.sensor = np.concatenate([each.sensor for each in rays])
        self.phase = np.concatenate([each.phase for each in rays])
        self.observed = np.concatenate([each.observed for each in rays])
        self.lengths = np.concatenate([np.diff(each.pointers) for each in rays])
        self._pointers = np.concatenate([[0], np.cumsum(self.lengths)])
        self._nodes = np.concatenate([each.nodes for each in rays])
        self._seconds = np.concatenate([each.seconds for each in rays])
        self._shape = (len(self.sensor), lattice.size)

    def seconds(self, logs: Array) -> sparse.csr_array:
        """Each ray's time at each node, in the model with these log velocities."""
        shares = self._seconds * np.exp(-logs[np.repeat(self.phase, self.lengths), self._nodes])
        return sparse.csr_array((shares, self._nodes, self._pointers), shape=self._shape)

    def times(self, logs: Array) -> Array:
        return self.seconds(logs).astype(float).sum(axis=1)

    def delays(self, ensemble: Ensemble) -> Array:
        return ensemble.terms[LEVELS + 2 * self.sensor + self.phase]


@cache
def _refining(coarse: Lattice, fine: Lattice) -> sparse.csr_array:
    return coarse.interpolator(fine)


class Prediction:
    """Innovations of a batch, the members' deviations about them, and the model's share of their covariance.

    `correction` (picks, members) is what full solves add to the members' times along fixed rays.
    """

    def __init__(
        self, ensemble: Ensemble, batch: Batch, support: float | None, correction: Array | None
    ) -> None:
        self.seconds = seconds = batch.seconds(ensemble.logs())
        self.travel = seconds.astype(float).sum(axis=1)
        self.innovation = batch.observed - self.travel - batch.delays(ensemble)
        shear = sparse.diags_array(batch.phase.astype(np.float32)) @ seconds
        shear = shear @ _refining(ensemble.ratio.lattice, ensemble.rock.lattice)
        self.views = [
            RayView(ensemble.rock, -seconds, support),
            RayView(ensemble.ratio, -sparse.csr_array(shear), support and 2 * support),
        ]
        self.deviations = self.views[0].deviations + self.views[1].deviations
        if correction is not None:
            self.innovation -= correction.mean(axis=1)
            self.deviations += correction - correction.mean(axis=1, keepdims=True)

        self.term_rows = np.zeros((len(self.travel), len(ensemble.terms)))
        self.term_rows[:, 0], self.term_rows[:, 1] = -self.travel, -self.travel * batch.phase
        self.term_rows[np.arange(len(self.travel)), LEVELS + 2 * batch.sensor + batch.phase] = 1

        # A taper drops the long-range correlations that past rays built up: nodes that are unknown one by one
        # while their sum along a ray is known. The filter would then keep fitting noise, so the tapered
        # covariance is scaled to give rays the variance that the members themselves show.
        self.strength = 1.0
        if support is None:
            self.field_covariance = self.deviations @ self.deviations.T / (ensemble.members - 1)
        else:
            tapered = self.views[0].covariance() + self.views[1].covariance()
            shown = np.sum(self.deviations**2) / (ensemble.members - 1)
            self.strength = min(1.0, shown / max(np.trace(tapered), 1e-30))
            self.field_covariance = self.strength * tapered
        self.covariance = self.field_covariance + self.term_rows @ ensemble.term_covariance @ self.term_rows.T
