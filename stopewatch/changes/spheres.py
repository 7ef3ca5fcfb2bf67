"""The test for changed rock: a CUSUM for spheres of several sizes and amounts, everywhere."""

from dataclasses import dataclass

import numpy as np

from stopewatch.changes import kernels
from stopewatch.changes.evidence import IGNORED, Evidence, Window
from stopewatch.grid import Array, Lattice
from stopewatch.location.robust import OUTLIER

RADII = (0.25, 0.42, 0.75)  # in ranges of the prior: 30, 50 and 90 m for a range of 120 m
HANDICAPS = (2.0, 0.0, -1.5)  # small spheres are many more, so chance alone takes the best of them further
_AMOUNTS = np.log1p([0.025, -0.025, 0.05, -0.05, 0.10, -0.10])
_GROSS = np.log1p([0.25, -0.25])  # changes so large that their rays arrive as outliers
_GROSS_RATES = (0.05, 0.4)  # of outliers of one sign: in unchanged rock, and through such a sphere
_PRIOR_AMOUNT = 0.08  # scale of the Laplace prior on a fitted amount
_STEPS = 800


@dataclass(frozen=True)
class Sphere:
    centre: Array
    radius: float
    amount: float  # log of the velocity's ratio

    def delay(self, paths: Array, travel: Array) -> Array:
        """How much later it makes rays arrive."""
        return np.expm1(-self.amount) * kernels.time_inside(paths, travel, self.centre, self.radius)


@dataclass
class Bank:
    """The spheres of one radius."""

    lattice: Lattice
    radius: float
    handicap: float
    cusums: Array  # (nodes, amounts)
    seen: Array  # (2, nodes): Fisher information on the amount, in all and of late

    @classmethod
    def empty(cls, grid: Lattice, radius: float, handicap: float) -> "Bank":
        lattice = grid.covering(0.6 * radius)
        cusums = np.zeros((lattice.size, len(_AMOUNTS) + len(_GROSS)), dtype=np.float32)
        return cls(lattice, radius, handicap, cusums, np.zeros((2, lattice.size), dtype=np.float32))

    def add(self, event: Evidence, precision: Array) -> None:
        score = event.lone / event.lone_sigma
        wild = np.stack([score < -OUTLIER, score > OUTLIER], axis=1)
        calm, hit = _GROSS_RATES
        gross = np.where(wild, np.log(hit / calm), np.log((1 - hit) / (1 - calm)))
        tests = (precision @ event.residual, precision, gross * (event.sigma < IGNORED)[:, None])
        lattice = self.lattice
        nodes, sums = kernels.scan(
            event.paths, event.travel, lattice.shape, lattice.spacing, self.radius, tests
        )
        kernels.accumulate(self.cusums, nodes, sums, -np.expm1(-_AMOUNTS))
        self.seen[:, nodes] += sums[:, 1]

    def best(self) -> tuple[float, Sphere]:
        node, column = divmod(int(np.argmax(self.cusums)), self.cusums.shape[1])
        amount = float(np.concatenate([_AMOUNTS, _GROSS])[column])
        return float(self.cusums[node, column]) - self.handicap, Sphere(
            self.lattice.positions(node), self.radius, amount
        )

    def seen_at(self, point: Array) -> float:
        return float(self.seen[0].reshape(self.lattice.shape)[tuple(self.lattice.nearest(point))])


def sample_spheres(
    window: Window, start: Sphere, reach: float, extent: Array, rng: np.random.Generator
) -> list[Sphere]:
    """Spheres from the posterior, by Metropolis sampling from `start`. The best one comes first."""

    def log_density(sphere: Sphere) -> float:
        inside = np.all((sphere.centre >= -sphere.radius / 2) & (sphere.centre <= extent + sphere.radius / 2))
        if not (
            inside and 0.2 <= sphere.radius / reach <= 2.5 and 0 < sphere.amount / np.sign(start.amount) < 0.6
        ):
            return -np.inf
        return float(
            window.gains(sphere.delay(window.paths, window.travel)).sum() - abs(sphere.amount) / _PRIOR_AMOUNT
        )

    current = best = (log_density(start), start)
    size, chain = 0.15, []
    for _ in range(_STEPS):
        moves, sphere = size * rng.standard_normal(5), current[1]
        # A wider sphere with a smaller amount fits about as well, so the two move together.
        trial = Sphere(
            sphere.centre + sphere.radius * moves[:3],
            sphere.radius * np.exp(moves[3]),
            sphere.amount * np.exp(1.5 * (moves[4] - moves[3])),
        )
        density = log_density(trial)
        accepted = np.log(rng.random()) < density - current[0]
        current = (density, trial) if accepted else current
        best = max(best, current, key=lambda pair: pair[0])
        size = min(size * (1.09 if accepted else 0.97), 0.5)
        chain.append(current[1])
    return [best[1], *chain[_STEPS // 3 :]]
