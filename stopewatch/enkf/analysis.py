"""The Kalman update, in the space of the picks.

With B a matrix that whitens the pick errors and removes each event's hypocentre, P the model's covariance
of the picks, d the innovations and Y the members' deviations:

    S = B P B^T + I = L L^T
    mean       += C H^T B^T S^-1 B d
    deviations -= C H^T B^T L^-T (L + I)^-1 B Y      square root (Andrews, 1968)
    deviations += C H^T B^T S^-1 (noise - B Y)       perturbed observations (Burgers et al., 1998)

The cost is cubic in the picks of a batch, which is what limits a batch's size.
"""

import numpy as np
from scipy import linalg

from stopewatch.enkf.ensemble import Ensemble
from stopewatch.enkf.paths import Paths, Source
from stopewatch.enkf.taper import RayView
from stopewatch.geostatistics.random_fields import centred
from stopewatch.grid import Array

_TOLD_APART = 0.01  # the share of what a term does to the picks that moving the sources must leave


class _Whitener:
    """B, which takes picks to unit errors on which no hypocentre has an effect.

    It scales each pick, and then takes off the few directions that each event's source spans. It is square,
    so those directions stay in S, where they hold nothing.
    """

    def __init__(self, sources: list[Source]) -> None:
        self._scales = np.concatenate([source.variance for source in sources])[:, None] ** -0.5
        self._basis = linalg.block_diag(
            *(np.linalg.qr(source.jacobian * self._scales[source.rows])[0] for source in sources)
        )

    def times(self, matrix: Array) -> Array:
        return self._unfitted(self._scales * matrix)

    def transposed_times(self, matrix: Array) -> Array:
        return self._scales * self._unfitted(matrix)

    def around(self, covariance: Array) -> Array:
        """B P B^T, in the place of a symmetric P."""
        covariance *= self._scales
        covariance *= self._scales.T
        along = covariance @ self._basis
        along -= self._basis @ (self._basis.T @ along) / 2
        covariance -= np.hstack([self._basis, along]) @ np.hstack([along, self._basis]).T
        return covariance

    def _unfitted(self, matrix: Array) -> Array:
        return matrix - self._basis @ (self._basis.T @ matrix)


def analyse(ensemble: Ensemble, paths: Paths, support: float | None, rng: np.random.Generator | None) -> None:
    """Update the ensemble in place, with a taper of that support. Given `rng`, observations are perturbed."""
    whitener = _Whitener(paths.sources)
    views = [
        RayView(ensemble.rock, -paths.seconds, support),
        RayView(ensemble.ratio, -paths.shear_seconds, support and 2 * support),  # it is twice as smooth
    ]
    # A taper drops the long-range correlations that past rays built up: nodes that are unknown one by one
    # while their sum along a ray is known. The filter would then keep fitting noise, so the tapered
    # covariance is scaled to give rays the variance that the members themselves show.
    if support is None:
        strength, covariance = 1.0, paths.deviations @ paths.deviations.T / (ensemble.members - 1)
    else:
        covariance = views[0].covariance() + views[1].covariance()
        shown = np.sum(paths.deviations**2) / (ensemble.members - 1)
        strength = min(1.0, shown / max(np.trace(covariance), 1e-30))
        covariance *= strength
    of_terms, with_terms = ensemble.term_covariances(_told_apart(paths, whitener), paths.table)
    covariance += of_terms
    for source in paths.sources:
        covariance[source.rows, source.rows] += source.firing_variance

    unit = whitener.around(covariance)
    diagonal = np.diag_indices_from(unit)
    unit[diagonal] += 1
    root = linalg.cholesky(unit.T, lower=True, overwrite_a=True)

    def solve(matrix: Array, right: Array, trans: str = "N") -> Array:
        return linalg.solve_triangular(matrix, right, lower=True, trans=trans, check_finite=False)

    innovation = solve(root, whitener.times(paths.innovation[:, None]))
    deviations = whitener.times(paths.deviations)
    if rng is None:
        shifted = root.copy(order="K")
        shifted[diagonal] += 1
        deviations = -solve(shifted, deviations)
    else:
        deviations = solve(root, centred(rng.standard_normal(deviations.shape)) - deviations)
    weights = solve(root, np.hstack([deviations, innovation]), "T")
    weights = strength * whitener.transposed_times(weights)
    for view in views:
        view.update(weights, paths.deviations)

    gain = solve(root, whitener.times(with_terms))
    ensemble.terms += gain.T @ innovation[:, 0]
    ensemble.term_covariance -= gain.T @ gain


def _told_apart(paths: Paths, whitener: _Whitener) -> Array:
    """The slopes by the levels and the anisotropy, less the combinations that only move the sources.

    Under a flat array a tilt of the fabric is nearly a shift of every source. What little tells them apart is
    mostly the model's error, the same at every event, and learning from it sends the sources far astray.
    """
    left, whole = whitener.times(paths.overall), paths.overall.copy()
    for source in paths.sources:
        whole[source.rows] -= np.average(whole[source.rows], axis=0, weights=1 / source.variance)
        whole[source.rows] /= np.sqrt(source.variance)[:, None]
    shown = whole.T @ whole
    shown += (1e-9 * np.trace(shown) + 1e-12) * np.eye(len(shown))
    shares, combinations = linalg.eigh(left.T @ left, shown)
    hidden = combinations[:, shares < _TOLD_APART]
    return paths.overall - paths.overall @ hidden @ (hidden.T @ shown)
