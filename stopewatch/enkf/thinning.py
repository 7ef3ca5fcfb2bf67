"""Rays on a quarter of the nodes, for the gain alone.

The analysis costs by the nodes that its rays touch. Where the rock is smooth over several cells, a ray is
told as well by a body-centred quarter of them. Innovations are still those of the whole rays, so what one
quarter gets wrong the next puts right.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from stopewatch.arrays import Indices
from stopewatch.enkf.ensemble import Ensemble
from stopewatch.enkf.paths import Paths
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site

_QUARTERS = 4
_COSTLY_NODES = 30_000  # from which the analysis takes most of an event's time
_SMOOTH_CELLS = 4  # in a range of the prior; the nodes of a quarter are 1.7 cells apart


def is_costly(site: Site) -> bool:
    """Whether the lattice is large and smooth enough for shortcuts. The published method takes none."""
    lattice = site.layout.lattice
    smooth = site.range >= _SMOOTH_CELLS * lattice.spacing and not site.settings.forecast.sphere_change
    return smooth and lattice.size >= _COSTLY_NODES


def thinned(paths: Paths, ensemble: Ensemble, step: int) -> Paths:
    """The quarters take turns, step by step."""
    return replace(
        paths,
        seconds=_on_quarter(paths.seconds, ensemble.rock.lattice, step % _QUARTERS),
        shear_seconds=_on_quarter(paths.shear_seconds, ensemble.ratio.lattice, step % _QUARTERS),
    )


@cache
def _quarters(lattice: Lattice) -> Indices:
    i, j, k = np.indices(lattice.shape, sparse=True)
    return (2 * ((i + k) % 2) + (j + k) % 2).astype(np.int8).ravel()


def _on_quarter(seconds: sparse.csr_array, lattice: Lattice, quarter: int) -> sparse.csr_array:
    """Each row with its sum put on the nodes of that quarter. A row that has none of them stays whole."""
    count = seconds.shape[0]
    rows = np.repeat(np.arange(count), np.diff(seconds.indptr))
    kept = _quarters(lattice)[seconds.indices] == quarter
    whole, part = (np.bincount(rows, data, count) for data in (seconds.data, seconds.data * kept))
    kept |= (part == 0)[rows]
    factors = np.divide(whole, part, out=np.ones(count), where=part != 0).astype(np.float32)
    pointers = np.concatenate([[0], np.cumsum(kept)])[seconds.indptr]
    return sparse.csr_array(
        (seconds.data[kept] * factors[rows[kept]], seconds.indices[kept], pointers), shape=seconds.shape
    )
