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
from scipy import linalg, sparse

from stopewatch.enkf.ensemble import DELAYS, Ensemble
from stopewatch.enkf.paths import Paths
from stopewatch.enkf.taper import RayView
from stopewatch.geostatistics.random_fields import centred
from stopewatch.grid import Array

_TOLD_APART = 0.01  # the share of what a term does to the picks that moving the sources must leave


def whitener(jacobian: Array, variance: Array) -> Array:
    """Rows that take picks to independent unit errors on which the hypocentre has no effect.

    A pick of infinite variance gets a column of zeros.
    """
    used = np.isfinite(variance)
    weights = 1 / np.sqrt(variance[used])
    basis = np.linalg.qr(jacobian[used] * weights[:, None], mode="complete")[0][:, jacobian.shape[1] :]
    rows = np.zeros((basis.shape[1], len(variance)))
    rows[:, used] = basis.T * weights
    return rows


def analyse(ensemble: Ensemble, paths: Paths, support: float | None, rng: np.random.Generator | None) -> None:
    """Update the ensemble in place, with a taper of that support. Given `rng`, observations are perturbed."""
    whiteners = [whitener(source.jacobian, source.variance) for source in paths.sources]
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
    slopes = sparse.hstack(
        [
            _told_apart(paths, whiteners),
            sparse.eye_array(len(ensemble.terms) - DELAYS, format="csr")[paths.table],
        ],
        "csr",
    )
    with_terms = slopes @ ensemble.term_covariance
    covariance += slopes @ with_terms.T
    for source in paths.sources:
        covariance[source.rows, source.rows] += source.firing_variance

    unit = _blockwise(whiteners, _blockwise(whiteners, covariance).T)
    diagonal = np.diag_indices_from(unit)
    unit[diagonal] += 1
    root = linalg.cholesky(unit, lower=True, overwrite_a=True)

    def solve(matrix: Array, right: Array, trans: str = "N") -> Array:
        return linalg.solve_triangular(matrix, right, lower=True, trans=trans, check_finite=False)

    innovation = solve(root, _blockwise(whiteners, paths.innovation[:, None]))
    deviations = _blockwise(whiteners, paths.deviations)
    if rng is None:
        shifted = root.copy(order="K")
        shifted[diagonal] += 1
        deviations = -solve(shifted, deviations)
    else:
        deviations = solve(root, centred(rng.standard_normal(deviations.shape)) - deviations)
    weights = solve(root, np.hstack([deviations, innovation]), "T")
    weights = strength * _blockwise([block.T for block in whiteners], weights)
    for view in views:
        view.update(weights, paths.deviations)

    gain = solve(root, _blockwise(whiteners, with_terms))
    ensemble.terms += gain.T @ innovation[:, 0]
    ensemble.term_covariance -= gain.T @ gain


def _told_apart(paths: Paths, whiteners: list[Array]) -> Array:
    """The slopes by the levels and the anisotropy, less the combinations that only move the sources.

    Under a flat array a tilt of the fabric is nearly a shift of every source. What little tells them apart is
    mostly the model's error, the same at every event, and learning from it sends the sources far astray.
    """
    left, whole = _blockwise(whiteners, paths.overall), paths.overall.copy()
    for source in paths.sources:
        whole[source.rows] -= np.average(whole[source.rows], axis=0, weights=1 / source.variance)
        whole[source.rows] /= np.sqrt(source.variance)[:, None]
    shown = whole.T @ whole
    shown += (1e-9 * np.trace(shown) + 1e-12) * np.eye(len(shown))
    shares, combinations = linalg.eigh(left.T @ left, shown)
    hidden = combinations[:, shares < _TOLD_APART]
    return paths.overall - paths.overall @ hidden @ (hidden.T @ shown)


def _blockwise(blocks: list[Array], matrix: Array) -> Array:
    """The block-diagonal matrix of `blocks`, times `matrix`."""
    pieces = np.split(matrix, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return np.vstack([block @ piece for block, piece in zip(blocks, pieces, strict=True)])
