"""Why a location may be doubtful, in the same words for every method."""

from typing import Literal

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.grid import Lattice

Flag = Literal["on_boundary", "several_modes", "open_azimuth", "poor_fit", "not_converged"]
POOR_FIT = 3.0  # the median residual, in its standard errors, beyond which the picks fit poorly
_AT_FACE = 2.0  # standard errors within which the source could as well lie beyond the grid


def near_boundary(position: Floats, covariance: Floats, grid: Lattice) -> bool:
    room = np.minimum(position, grid.extent - position)
    return bool(np.any(room <= _AT_FACE * np.sqrt(np.diag(covariance))))


def spread_of_rivals(position: Floats, rivals: list[Floats], ring: Floats | None) -> Floats:
    """What to add to a covariance, so that it covers the other places that fit as well."""
    if ring is not None:  # the mean squares of the offsets from one point of a circle to all the others
        return 1.5 * np.outer(ring[0], ring[0]) + 0.5 * np.outer(ring[1], ring[1])
    offsets = np.reshape(rivals, (-1, 3)) - position
    return offsets.T @ offsets / (len(offsets) + 1)
