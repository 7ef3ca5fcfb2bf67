"""The prior variance of the station terms, learnt from the terms themselves (empirical Bayes).

The terms of each phase are taken as Gaussian about zero, with a variance s^2 that is not known. With m and P
the terms' posterior mean and covariance, and v_i the prior variance of term i, the right prior gives

    sum(m_i^2 / v_i) = sum(g_i),    g_i = 1 - P_ii / v_i

on average, where g_i is the share of term i that the picks have determined. A term that is late by over two
standard deviations gets a variance of its own, v_i = (m_i / 2)^2, so that one sensor in damaged rock does not
widen the others' prior. No ground makes a sensor early, so such a term is left to the test of sensors.

The terms have an exact covariance, so their prior can be exchanged after the fact. With D the change in the
prior's inverse covariance, the posterior that the new prior would have given is

    m' = (I + P D)^-1 m,    P' = (I + P D)^-1 P

This acts on the levels and the anisotropy too, which give back what they had taken of the delays.
"""

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.enkf.ensemble import DELAYS, Ensemble, station_covariance
from stopewatch.location.robust import CLIPPED_MEAN

_OUTLYING = 2.0  # A term beyond so many standard deviations has a variance of its own.
_USUAL = 0.5  # Until the picks show otherwise, a P term's standard deviation is so many pick errors.
_S_OVER_P = np.sqrt(3)  # Slow ground delays S by more than P, in about the ratio of their velocities.
_ASSUMED_TERMS = 1.0  # Those assumptions count as much as this many well-determined terms.
_SPENT_TERMS = 2.0  # Dividing by n - 2 gives a variance's posterior mean, which allows for its own error.
_TOLERANCE = 0.1  # A smaller change of a log variance is not worth an exchange of the prior.
_ITERATIONS = 8


def learn(ensemble: Ensemble, pick_sigma: float) -> None:
    """Give the ensemble the prior of its station terms that the picks so far make likeliest."""
    for _ in range(_ITERATIONS):
        held = ensemble.station_variances
        wanted = _likeliest(ensemble, pick_sigma)
        if np.abs(np.log(wanted / held)).max() < _TOLERANCE:
            return
        exchange_prior(ensemble, wanted)


def _likeliest(ensemble: Ensemble, pick_sigma: float) -> Floats:
    """One step towards the fixed point. It returns a variance for each term, in square seconds."""
    held = ensemble.station_variances.reshape(-1, 2)
    delays = (ensemble.terms[DELAYS:] - ensemble.station_means).reshape(-1, 2)
    determined = np.clip(1 - np.diag(ensemble.term_covariance)[DELAYS:].reshape(-1, 2) / held, 0, 1)
    clipped = np.minimum(delays**2, _OUTLYING**2 * held.min(axis=0)).sum(axis=0) / CLIPPED_MEAN
    counts = np.maximum(determined.sum(axis=0) - _SPENT_TERMS, 0) + _ASSUMED_TERMS
    of_p = (clipped[0] + _ASSUMED_TERMS * (_USUAL * pick_sigma) ** 2) / counts[0]
    of_s = (clipped[1] + _ASSUMED_TERMS * _S_OVER_P**2 * of_p) / counts[1]
    variances = np.maximum([of_p, of_s], (np.maximum(delays, 0) / _OUTLYING) ** 2)
    # Where P is very late, S is later still, and its picks would else all be set aside as outliers.
    slow = variances[:, 0] > _OUTLYING**2 * of_p
    variances[slow, 1] = np.maximum(variances[slow, 1], _S_OVER_P**2 * variances[slow, 0])
    return variances.ravel()


def exchange_prior(ensemble: Ensemble, variances: Floats) -> None:
    """Make the terms what they would be, had the station terms' prior had these `variances` (s^2)."""
    covariance, means = ensemble.term_covariance, np.concatenate([np.zeros(DELAYS), ensemble.station_means])
    change = station_covariance(variances, inverse=True)
    change -= station_covariance(ensemble.station_variances, inverse=True)
    system = np.eye(len(covariance))
    system[:, DELAYS:] += covariance[:, DELAYS:] @ change
    both = np.linalg.solve(system, np.column_stack([covariance, ensemble.terms - means]))
    ensemble.terms[:] = means + both[:, -1]
    covariance[:] = (both[:, :-1] + both[:, :-1].T) / 2
    ensemble.station_variances = variances
