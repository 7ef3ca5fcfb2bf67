"""Judge each event of a batch before the analysis: its outliers, its location, and its evidence of change.

Events go in order, each conditioned on those before it, so that what they share through the model is not
counted twice and a batch judges as single events would.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import linalg

from stopewatch.enkf.analysis import whitener
from stopewatch.enkf.prediction import Batch, Prediction
from stopewatch.enkf.scales import Scales
from stopewatch.grid import Array
from stopewatch.location.observation import Rays, location_covariance
from stopewatch.location.robust import MAD_TO_SIGMA, OUTLIER, median, weighted_fit

_DOUBTFUL = 2.7  # beyond this its weight falls
_ROUGH = 1.3  # an event whose scatter is above this many times the expected one is weighted down as a whole
_SETTLED = 0.25  # the model's variance over a pick's, at which a ray counts as half settled
# No pick is trusted beyond this share of the model's own variance along its ray. Fixed rays and a lattice are
# only so exact, and a filter that fits them more closely diverges.
_UNRESOLVED = 0.25
_MODEL_MARGIN = 2.0  # the test doubles the model's share, so that an understated prior raises nothing


@dataclass(frozen=True)
class Screened:
    """One event's picks, judged. Vectors have a row for each ray, in seconds."""

    variance: Array  # given to the analysis; infinite for a pick left out
    whitener: Array  # no rows if too few picks are left
    shift: Array  # of the source's unknowns
    covariance: Array  # of the position
    innovation: Array  # given the events before it
    settled: Array  # near one for a ray that the model knows far better than a pick does, else near zero
    residual: Array  # innovation at the shifted source
    sigma: Array  # its expected size
    lone: Array  # innovation had the pick no say in the location
    lone_sigma: Array
    test_precision: Array  # inverse covariance of the innovations, with margins, less the hypocentre


@dataclass(frozen=True)
class Rule:
    allowed: Array  # the picks that may be used
    needed: int  # how many must be left
    counted: bool  # the model already holds this event, so it is only located


def screen(
    batch: Batch, prediction: Prediction, rules: list[Rule], scales: Scales, learn: bool
) -> list[Screened]:
    """Judge each event under its rule. With `learn`, each also moves `scales`."""
    covariance, innovation = prediction.covariance, prediction.innovation.copy()
    explained, rows = np.empty_like(covariance), 0  # its square is the covariance that earlier events remove
    results, prior_scale = [], scales.prior
    for rays, own, rule in zip(batch.rays, batch.spans, rules, strict=True):
        ahead, size = slice(own.start, None), own.stop - own.start
        joint = covariance[own, ahead] - explained[:rows, own].T @ explained[:rows, ahead]
        # The fields' part of the model's variance takes the scale that this batch has learnt so far.
        part = np.trace(prediction.field_covariance[own, own]) / np.trace(covariance[own, own])
        fields = part * (scales.prior / prior_scale) ** 2 * joint[:, :size]
        model = fields + (1 - part) * joint[:, :size]
        screened = _judge(rays, innovation[own], model, rule.allowed, rule.needed, scales)
        results.append(screened)
        if rule.counted or not len(screened.whitener):
            continue
        root = _root_precision(screened.whitener, joint[:, :size])
        if learn:
            stated = (rays.sigma * scales.picks[rays.phase]) ** 2
            weighted = np.where(np.isfinite(screened.variance), stated, np.inf)
            plain = _root_precision(whitener(rays.jacobian, weighted), model)
            scales.learn(plain.T @ plain, innovation[own], rays.phase, stated, fields)
        fresh = explained[rows : rows + len(root), ahead] = root @ joint
        innovation[ahead] -= fresh.T @ (root @ innovation[own])
        rows += len(root)
    return results


def _root_precision(white: Array, model: Array) -> Array:
    """Q with Q^T Q the inverse covariance of the innovations, once the hypocentre is removed."""
    root = np.linalg.cholesky(white @ model @ white.T + np.eye(len(white)))
    return linalg.solve_triangular(root, white, lower=True, check_finite=False)


def _judge(
    rays: Rays, innovation: Array, model: Array, allowed: Array, least: int, scales: Scales
) -> Screened:
    jacobian, pick_variance = rays.jacobian, (rays.sigma * scales.picks[rays.phase]) ** 2
    sigma = np.sqrt(pick_variance + np.maximum(np.diag(model), 0))
    pick_variance = np.maximum(pick_variance, _UNRESOLVED * np.diag(model))
    residual, roughness, weights = _robust_fit(jacobian, innovation, sigma, rays.phase, allowed)
    sigma *= roughness
    spread = np.linalg.pinv(jacobian.T @ (weights[:, None] * jacobian), 1e-14, hermitian=True)
    fitted = np.einsum("na,ab,nb->n", jacobian, spread, jacobian)  # variance of the fitted time
    free = np.maximum(1 - weights * fitted, 1e-3)
    lone, lone_sigma = residual / free, np.sqrt(sigma**2 + fitted / free)
    score = np.abs(lone / lone_sigma)
    used = allowed & (score <= OUTLIER)
    variance = np.where(used, pick_variance * (roughness * np.maximum(1, score / _DOUBTFUL)) ** 2, np.inf)
    settled = 1 / (1 + (np.diag(model) / (_SETTLED * pick_variance)) ** 2)
    picks = innovation.copy(), settled, residual, sigma, lone, lone_sigma
    size, unknowns = jacobian.shape
    if used.sum() < least:
        nothing = np.zeros((0, size)), np.zeros(unknowns), np.zeros((3, 3))
        return Screened(variance, *nothing, *picks, np.zeros((size, size)))

    pull = np.linalg.solve(model[np.ix_(used, used)] + np.diag(variance[used]), jacobian[used])
    information = jacobian[used].T @ pull
    shift = np.linalg.pinv(information, 1e-14, hermitian=True) @ (pull.T @ innovation[used])
    caution = scales.caution()
    wary = whitener(jacobian, variance * np.maximum(1, caution[rays.phase] / _ROUGH))
    test = _root_precision(wary, max(_MODEL_MARGIN, caution[2]) * model)
    located = shift, location_covariance(information)
    return Screened(variance, whitener(jacobian, variance), *located, *picks, test.T @ test)


@njit(cache=True, nogil=True, error_model="numpy")
def _robust_fit(jacobian: Array, innovation: Array, sigma: Array, phase: Array, allowed: Array) -> tuple:
    """Residuals after fitting the source, each phase's excess scatter, and the weights of the fit.

    P and S get their own scatter, or a wrong Vs would make outliers of all the S picks that could mend it.
    """
    residual, roughness, weights = innovation.copy(), np.ones(len(sigma)), np.zeros(len(sigma))
    count = allowed.sum()
    if count <= jacobian.shape[1]:
        return residual, roughness, weights
    for turn in range(8):
        scores = np.abs(residual / sigma) * MAD_TO_SIGMA * np.sqrt(count / (count - jacobian.shape[1]))
        for wave in range(2):
            own = allowed & (phase == wave)
            scatter = median(scores[own if own.sum() >= 5 else allowed])
            for n in range(len(sigma)):
                if phase[n] == wave:
                    roughness[n] = max(1.0, scatter / _ROUGH)
        for n in range(len(sigma)):
            expected = sigma[n] * roughness[n]
            ratio = residual[n] / (OUTLIER * expected)
            weights[n] = allowed[n] / (expected**2 * (1 + (3 * ratio**2 if turn < 4 else (1.3 * ratio) ** 6)))
        step = weighted_fit(jacobian, residual, weights)
        for n in range(len(sigma)):
            for unknown in range(len(step)):
                residual[n] -= jacobian[n, unknown] * step[unknown]
    return residual, roughness, weights
