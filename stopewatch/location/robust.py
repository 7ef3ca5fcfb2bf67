"""Small robust fits, shared by the locators, the filter and the tests for change."""

import numpy as np
from numba import njit

from stopewatch.arrays import Floats

MAD_TO_SIGMA = 1.4826  # A Gaussian's standard deviation is this times its median absolute deviation.
# A Cauchy weight of this width, in standard deviations, is 95 % efficient on Gaussian errors (Holland and
# Welsch, 1977).
CAUCHY = 2.4
# An event is down-weighted as a whole if its residuals' scale is over this many times the expected one.
EVENT_SCALE_LIMIT = 1.3
CLIPPED_MEAN = 0.9205  # This is the mean square of a standard Gaussian that is clipped at plus and minus two.
OUTLIER = 4.0  # A pick is left out if its residual exceeds this many standard deviations.


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def weighted_fit(jacobian: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Return the (unknowns,) weighted least-squares step, (J^T W J)^-1 J^T W r.

    `jacobian` is (picks, unknowns), and the others are (picks,). The Cholesky solve is lightly damped, so
    that it is safe in poor geometry.
    """
    size = jacobian.shape[1]
    normal, step = np.zeros((size, size)), np.zeros(size)
    for n in range(len(residuals)):
        for a in range(size):
            scaled = weights[n] * jacobian[n, a]
            step[a] += scaled * residuals[n]
            for b in range(a + 1):
                normal[a, b] += scaled * jacobian[n, b]
    for a in range(size):
        normal[a, a] += 1e-8 * normal[a, a] + 1e-20
        for b in range(a + 1):
            for c in range(b):
                normal[a, b] -= normal[a, c] * normal[b, c]
            normal[a, b] = np.sqrt(max(normal[a, a], 1e-30)) if a == b else normal[a, b] / normal[b, b]
        for b in range(a):
            step[a] -= normal[a, b] * step[b]
        step[a] /= normal[a, a]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            step[a] -= normal[b, a] * step[b]
        step[a] /= normal[a, a]
    return step


@njit(cache=True, nogil=True)
def median(values: Floats) -> float:
    """Return the median by an insertion sort, which suits one event's picks and compiles quickly."""
    ordered = np.empty(len(values))
    for n in range(len(values)):
        hole = n
        while hole > 0 and ordered[hole - 1] > values[n]:
            ordered[hole] = ordered[hole - 1]
            hole -= 1
        ordered[hole] = values[n]
    return 0.5 * (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2])
