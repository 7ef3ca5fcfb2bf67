"""What a tomogram can show: made-up models go along the final rays, and through the same inversion."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stopewatch.arrays import Floats
from stopewatch.grid import Lattice
from stopewatch.tomography.caves import DEPTH, SHARP, Cave, hollowness
from stopewatch.tomography.forward import Forward
from stopewatch.tomography.system import Prior, Refit, Solutions, Unknowns

SURE = 3.0  # standard errors, beyond which a difference is taken to be real
_CHECKER = 0.05
_DRAWS = 4  # of the prior; neighbouring nodes are averaged too


@dataclass(frozen=True)
class Trial:
    """The last step of an inversion, to be taken again with other data."""

    final: Forward
    weights: Floats
    strength: float
    scatter: float  # of the residuals, in the picks' stated errors
    rng: np.random.Generator

    def recovered(self, logs: Floats, prior: Prior) -> Floats:
        """Vp's field, with noise as large as the final misfit, and with sources free to move."""
        system = self.final.system
        data = system.forward(Unknowns(logs, np.zeros(system.tables)))
        data = data + self.scatter * system.sigma * self.rng.standard_normal(len(data))
        solutions = Solutions(
            system, prior, Refit(system, self.weights), data, self.final.columns / self.scatter
        )
        return solutions.model(self.strength).logs[0]


def checkerboard(trial: Trial, prior: Prior, lattice: Lattice) -> Floats:
    waves = np.sin(np.pi * lattice.positions(np.arange(lattice.size)) / (lattice.extent.max() / 5))
    pattern = _CHECKER * waves.prod(axis=1)
    return np.stack([pattern, trial.recovered(np.stack([pattern, pattern]), prior)])


def field_error(trial: Trial, prior: Prior, lattice: Lattice) -> Floats:
    """The standard error of log Vp on the lattice: what is missed of rock that is drawn from the prior."""
    truths = [prior.draw(trial.rng).logs * trial.scatter / np.sqrt(trial.strength) for _ in range(_DRAWS)]
    squares = np.mean([(trial.recovered(truth, prior) - truth[0]) ** 2 for truth in truths], axis=0)
    return np.sqrt(ndimage.gaussian_filter(squares.reshape(lattice.shape), 2.0))


def boundary_error(caves: list[Cave], grid: Lattice) -> Floats:
    """On the grid: the error of log velocity that comes of not knowing just where a boundary lies.

    A node is either rock or cave, so this is no Gaussian error. It is scaled so that two periods differ by
    SURE errors only where their boundaries do.
    """
    error, edge = np.zeros(grid.size), SHARP * grid.spacing
    for cave in caves:
        nodes = cave.nodes_near(grid, SURE * cave.surface(grid.spacing).errors.max())
        distances, slopes = cave.outside(grid.positions(nodes))
        shift = SURE / np.sqrt(2) * np.hypot(np.sqrt(np.sum(slopes @ cave.covariance * slopes, axis=1)), edge)
        inward, here, outward = (hollowness(distances + side * shift, edge) for side in (-1, 0, 1))
        error[nodes] -= DEPTH * np.maximum(inward - here, here - outward) * np.sqrt(2) / SURE
    return error.reshape(grid.shape)
