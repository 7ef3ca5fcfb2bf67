"""The model that the test for change compares picks with: a running average of the ensemble's mean.

The filter starts to absorb a change at once, and so hides it from a test on its own innovations. The average
remembers longer. Each node is averaged in the time of its own rays, so where rays are new it keeps up with
the filter, and geology that is still being learnt does not look like change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from stopewatch.changes.spheres import Sphere
from stopewatch.grid import Array
from stopewatch.model import CHANGE, STATIC, Fields

_PACE = 2.5  # 1 would weigh all of the past alike; more favours the later, better, means


@dataclass
class Baseline:
    mean: Array  # (2, nodes): static and change
    coverage: Array  # seconds that rays have spent around each node

    @classmethod
    def of(cls, rock: Fields) -> "Baseline":
        return cls(rock.mean.copy(), np.zeros(rock.lattice.size, dtype=np.float32))

    def lead(self, rock: Fields, seconds: sparse.csr_array) -> Array:
        """What to add to innovations to have them against the baseline."""
        return -(seconds @ (rock.mean - self.mean).sum(axis=0))

    def follow(self, rock: Fields, seconds: sparse.csr_array) -> None:
        fresh = np.bincount(seconds.indices, seconds.data, rock.lattice.size).astype(np.float32)
        fresh = ndimage.gaussian_filter(fresh.reshape(rock.lattice.shape), 1.0, radius=2).ravel()
        self.coverage += fresh
        share = np.where(self.coverage > 0, _PACE * fresh / np.maximum(self.coverage, np.float32(1e-30)), 1)
        self.mean += np.minimum(share, 1) * (rock.mean - self.mean)

    def fade(self, share: float) -> None:
        moved = np.float32(share) * self.mean[CHANGE]
        self.mean[STATIC] += moved
        self.mean[CHANGE] -= moved
        self.coverage *= np.float32(1 - share)

    def restore(self, rock: Fields, sphere: Sphere) -> None:
        """Undo what the filter has absorbed of a sphere, which is about to be put in whole."""
        nodes, share = _around(rock, sphere)
        rock.mean[:, nodes] += share * (self.mean[:, nodes] - rock.mean[:, nodes])

    def restart(self, rock: Fields, sphere: Sphere) -> None:
        """Forget the past around a sphere that has been put in."""
        nodes, share = _around(rock, sphere)
        share = np.minimum(2 * share, 1)
        self.mean[:, nodes] += share * (rock.mean[:, nodes] - self.mean[:, nodes])
        self.coverage[nodes] *= 1 - share


def _around(rock: Fields, sphere: Sphere) -> tuple[Array, Array]:
    """Nodes near a sphere, and a weight that falls from one inside it to zero well outside."""
    margin = sphere.radius + 2 * rock.lattice.spacing
    nodes = rock.lattice.near(sphere.centre, sphere.radius + margin)
    distance = np.linalg.norm(rock.lattice.positions(nodes) - sphere.centre, axis=1)
    return nodes, np.clip(1 - (distance - sphere.radius) / margin, 0, 1).astype(np.float32)
