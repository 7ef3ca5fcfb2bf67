"""Thinning: on a large lattice the Kalman gain is formed from fewer picks and fewer nodes.

The analysis costs in proportion to the nodes that its rays cross, and to the cube of its picks. A large event
is picked far and wide, but the picks with the largest ratio of innovation variance to pick variance hold
nearly all of its information. And where the rock is smooth over several cells, a sensitivity kernel is
represented as well by every second node along each axis. So the gain uses the kernels on one of eight
interleaved sub-lattices, in rotation, each scaled to keep its sum. The innovations still use the whole
kernels, so the error that one sub-lattice leaves is corrected by the next batch.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from stopewatch.arrays import Floats, Indices
from stopewatch.enkf.ensemble import Ensemble
from stopewatch.enkf.paths import Paths
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site

MOST_PICKS = 64  # An event gives the analysis so many. All still locate it, and test the rock and sensors.
_SUB_LATTICES = 8
_COSTLY_NODES = 30_000  # From this size of lattice on, the analysis takes most of an event's time.
_SMOOTH_CELLS = 4  # The prior's range must span so many cells, as a sub-lattice has every second node.


def is_costly(site: Site) -> bool:
    """Whether the lattice is large and smooth enough for shortcuts. The published method takes none."""
    lattice = site.layout.lattice
    smooth = site.range >= _SMOOTH_CELLS * lattice.spacing and not site.settings.forecast.sphere_change
    return smooth and lattice.size >= _COSTLY_NODES


def most_informative(variance: Floats, sigma: Floats) -> Floats:
    """The picks' variances, made infinite for all but those that `sigma` squared most exceeds."""
    kept = np.argsort(variance / sigma**2, kind="stable")[:MOST_PICKS]
    variances = np.full(len(variance), np.inf)
    variances[kept] = variance[kept]
    return variances


def thinned(paths: Paths, ensemble: Ensemble, turn: int) -> Paths:
    """The picks with their sensitivity kernels on the sub-lattice whose turn it is."""
    return replace(
        paths,
        sensitivity=_on_sub_lattice(paths.sensitivity, ensemble.rock.lattice, turn % _SUB_LATTICES),
        shear_sensitivity=_on_sub_lattice(
            paths.shear_sensitivity, ensemble.ratio.lattice, turn % _SUB_LATTICES
        ),
    )


@cache
def _sub_lattices(lattice: Lattice) -> Indices:
    i, j, k = np.indices(lattice.shape, sparse=True)
    return (4 * (i % 2) + 2 * (j % 2) + k % 2).astype(np.int8).ravel()


def _on_sub_lattice(seconds: sparse.csr_array, lattice: Lattice, number: int) -> sparse.csr_array:
    """Each row with its sum put on the nodes of that sub-lattice. A row that has none of them stays whole."""
    count = seconds.shape[0]
    rows = np.repeat(np.arange(count), np.diff(seconds.indptr))
    kept = _sub_lattices(lattice)[seconds.indices] == number
    whole, part = (np.bincount(rows, data, count) for data in (seconds.data, seconds.data * kept))
    kept |= (part == 0)[rows]
    factors = np.divide(whole, part, out=np.ones(count), where=part != 0).astype(np.float32)
    pointers = np.concatenate([[0], np.cumsum(kept)])[seconds.indptr]
    return sparse.csr_array(
        (seconds.data[kept] * factors[rows[kept]], seconds.indices[kept], pointers), shape=seconds.shape
    )
