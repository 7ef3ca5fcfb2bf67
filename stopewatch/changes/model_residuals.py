"""The filter's recent residuals, on which the sensors are tested.

A wrong survey is wrong from the first event, so the station terms absorb it, and only a model of the rock can
show it. That is why the sensors are tested against the filter, and the rock against the station terms.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.constants import ITERATIONS
from stopewatch.location.huber import relocate


@dataclass(kw_only=True)
class ModelResiduals:
    """One event's residuals in the filter's model, in seconds. Each array has a row for each pick."""

    seconds: float  # This is the event's time, since 1970.
    sensor: Indices
    phase: Indices
    travel: Floats
    paths: Floats
    jacobian: Floats  # It has four columns, which are zero for what is known of the source.
    residual: Floats
    sigma: Floats
    left_out_residual: Floats  # This is the residual when the event is located without that pick.
    left_out_sigma: Floats

    @property
    def z_scores(self) -> Floats:
        """The standardised leave-one-out residuals."""
        return self.left_out_residual / self.left_out_sigma


class ResidualSeries:
    """The residuals of successive events, in single arrays."""

    def __init__(self, events: list[ModelResiduals]) -> None:
        def stacked(name: str) -> Floats:
            return np.concatenate([getattr(event, name) for event in events])

        self.events = events
        sizes = [len(event.sensor) for event in events]
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self.seconds = np.repeat([event.seconds for event in events], sizes)
        self.sensor = np.concatenate([event.sensor for event in events])
        self.phase = np.concatenate([event.phase for event in events])
        self.travel, self.paths = stacked("travel"), stacked("paths")
        self.left_out_residual, self.left_out_sigma = stacked("left_out_residual"), stacked("left_out_sigma")
        self._residual, self._sigma, self._jacobian = (
            stacked("residual"),
            stacked("sigma"),
            stacked("jacobian"),
        )

    def log_ratio(self, delays: Floats) -> float:
        """The log-likelihood ratio of these `delays`, with the events located again."""
        return self._refitted(self._residual)[0] - self._refitted(self._residual - delays)[0]

    def amounts(self, delays: Floats, stds: Floats, added: Floats | float = 0.0) -> Floats:
        """How much of each column of `delays` the residuals hold, under priors of zero with these `stds`.

        `added` is put on the residuals first.
        """
        amounts = np.zeros(len(stds))
        for _ in range(ITERATIONS):
            _, remaining, basis, weights = self._refitted(self._residual + added - delays @ amounts)
            along = np.add.reduceat(
                basis[:, :, None] * (weights[:, None] * delays)[:, None], self._starts[:-1]
            )
            information = delays.T @ (weights[:, None] * delays) - np.einsum("eua,eub->ab", along, along)
            amounts += np.linalg.solve(
                information + np.diag(stds**-2.0), delays.T @ (weights * remaining) - amounts / stds**2
            )
        return amounts

    def _refitted(self, residual: Floats) -> tuple[float, Floats, Floats, Floats]:
        remaining, basis, weights = residual.copy(), self._jacobian.copy(), np.empty(len(residual))
        return (
            float(relocate(self._starts, self._sigma, remaining, basis, weights).sum()),
            remaining,
            basis,
            weights,
        )
