"""The uncertainty of a location that the ensemble does not show, and that is added to its covariance.

With G the gain from an event's picks to its position, an error of the picks with covariance E adds G E G'.
Two such errors are added: the part of a recent change that the model still lacks, and the trade-off between
the terms and the rock. A third part is the distortion of the event's cluster as a whole.

The covariance may also be too large. Where events come from many places, their residuals test the model's
stated errors as well as the picks'. If their mean square is lower than those errors predict, the covariance
is scaled down by the same ratio. One cluster's residuals say nothing of the error that it shares.
"""

from dataclasses import replace

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.enkf.ensemble import DELAYS, Ensemble
from stopewatch.enkf.prediction import Prediction
from stopewatch.enkf.screening import Screened
from stopewatch.location.robust import CLIPPED_MEAN, median

_LACKING = 0.5  # The model lacks this much of a recent change, relative to the part that it has.


def widened(
    screened: Screened, prediction: Prediction, rows: slice, ensemble: Ensemble, misfit: float
) -> Screened:
    """The event in those `rows` of a prediction, with these errors added to its covariances.

    `misfit` is the site's recent mean square of standardised residuals.
    """
    if screened.shift is None or len(screened.shift) < 4:
        return screened
    gain = screened.stretch @ screened.gain
    added = _of_fresh_change(gain, prediction.fresh_change[rows])
    added += _of_trade_off(gain, prediction, rows, ensemble)
    scale = min(misfit / CLIPPED_MEAN, 1) ** (1 - ensemble.linearisation.free_share)
    absolute = scale * screened.covariance + (added + added.T) / 2
    distorted = _of_distortion(screened.covariance, prediction, rows, ensemble) * np.eye(3)
    return replace(
        screened,
        covariance=absolute + distorted,
        relative_covariance=scale * screened.relative_covariance + distorted,
    )


def _of_distortion(covariance: Floats, prediction: Prediction, rows: slice, ensemble: Ensemble) -> float:
    """The variance, along each axis, from a cluster's being stretched and turned as a whole.

    A wrong level or anisotropy stretches it by that share, and a wrong place turns its rays by the error over
    the distance. Either moves an event in proportion to its distance from the cluster's middle.
    """
    rays = prediction.batch.rays[prediction.batch.spans.index(rows)]
    metres = median(np.linalg.norm(rays.chords, axis=1))
    shares = prediction.global_slopes[rows] / prediction.travel[rows].mean()
    stretched = np.sum(shares @ ensemble.term_covariance[:DELAYS, :DELAYS] * shares) / len(shares)
    turned = np.linalg.eigvalsh(covariance)[1] / metres**2  # the longest axis may hold a mirror image
    # The cluster's point is one of its events, and so twice as far from this one as the middle, in square.
    return float((stretched + turned) * ensemble.linearisation.distance(rays.paths[0, 0], metres) ** 2 / 6)


def _of_fresh_change(gain: Floats, seconds: Floats) -> Floats:
    """Where rock is being broken or mined out the model lags, and has about two thirds of a change.

    So each ray is taken to be out by a share of what the recent change along it has delayed it. That error
    counts once as common to all rays, and once as each ray's own.
    """
    moves = _LACKING * gain * seconds
    return moves @ moves.T + np.outer(moves.sum(axis=1), moves.sum(axis=1))


def _of_trade_off(gain: Floats, prediction: Prediction, rows: slice, ensemble: Ensemble) -> Floats:
    """What the terms' covariance in `trade_off.py` has beyond the filter's own.

    That takes the rock as never learnt, which is true of a few clusters. Rays from many places cross each
    other and do learn it, so this part fades as the linearisation points fill up.
    """
    wider, share = ensemble.linearisation.covariance, ensemble.linearisation.free_share
    if not share or wider.shape != ensemble.term_covariance.shape:
        return np.zeros((3, 3))
    terms = np.concatenate([np.arange(DELAYS), DELAYS + prediction.batch.table[rows]])
    moves, block = np.hstack([gain @ prediction.global_slopes[rows], gain]), np.ix_(terms, terms)
    values, axes = np.linalg.eigh(moves @ (wider[block] - ensemble.term_covariance[block]) @ moves.T)
    return share * axes * np.maximum(values, 0) @ axes.T
