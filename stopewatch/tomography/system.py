"""One linearised step of tomography, solved for every strength of regularisation at once.

The unknowns m are log velocities on a lattice and station terms, with a prior covariance C / strength. Each
event's hypocentre is fitted and taken out of its residuals, which is the joint inversion with those unknowns
eliminated. With B the weighting and that removal, and G the sensitivities,

    m = C G^T B^T a,    (B G C G^T B^T + strength I) a = B d

is solved in one Krylov space of the data, which is the same for every strength. A step costs two products
with G for each of its vectors, and the model's size hardly matters.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from stopewatch.grid import Array, Lattice, along_axes

_VECTORS = 80
_SCALES = ((0.9, 0.35), (2.0, 0.45), (5.0, 0.2))  # widths of the prior's Gaussians in cells, and their shares
_RATIO = 0.15  # of Vp's variance, by which Vs may depart from it
_SPREAD, _LEVEL = 0.05, 0.1  # of the fields and of their overall level, at a strength of one


@dataclass
class Unknowns:
    logs: Array  # (2, nodes): Vp and Vs over the reference
    delays: Array  # by table, seconds

    def toward(self, other: "Unknowns", share: float, longest: float) -> "Unknowns":
        step = np.clip(share * (other.logs - self.logs), -longest, longest)
        return Unknowns(
            (self.logs + step).astype(np.float32), self.delays + share * (other.delays - self.delays)
        )


class Prior:
    """Smooth at several scales, and freer where `around` already departs from its level.

    That favours compact bodies such as caves, and keeps them from being smeared along their rays.
    """

    def __init__(self, lattice: Lattice, station_std: float, around: Array | None) -> None:
        self._lattice, self._station_variance = lattice, station_std**2
        gaps = [np.subtract.outer(axis, axis) / lattice.spacing for axis in lattice.axes()]
        self._kernels = [[np.exp(-0.5 * (gap / (1.4 * width)) ** 2) for gap in gaps] for width, _ in _SCALES]
        self._freedom = np.ones(lattice.shape)
        if around is not None:
            size = ndimage.gaussian_filter(np.abs(around - np.median(around)).reshape(lattice.shape), 1.0)
            self._freedom = np.sqrt(0.15 + 0.85 * size / max(size.mean(), 1e-12))

    def _smooth(self, field: Array) -> Array:
        weighted = self._freedom * field.reshape(self._lattice.shape)
        total = sum(
            share * along_axes(weighted, axes)
            for (_, share), axes in zip(_SCALES, self._kernels, strict=True)
        )
        return _SPREAD**2 * (self._freedom * total).ravel() + _LEVEL**2 * field.sum()

    def times(self, pull: Unknowns) -> Unknowns:
        common = self._smooth(pull.logs.sum(axis=0))
        shear = _RATIO * self._smooth(pull.logs[1]) if pull.logs[1].any() else 0
        return Unknowns(np.stack([common, common + shear]), self._station_variance * pull.delays)


@dataclass(frozen=True)
class Linearised:
    """A row for each pick, grouped by event."""

    seconds: sparse.csr_array  # (picks, 2 * nodes): the time of each ray at each node of its phase's field
    which: Array
    starts: Array  # of each event's rows
    jacobian: Array  # (picks, 4), with zeros for what is known of a blast
    residual: Array
    sigma: Array
    tables: int

    def forward(self, unknowns: Unknowns) -> Array:
        return unknowns.delays[self.which] - self.seconds @ unknowns.logs.astype(np.float32).ravel()

    def back(self, values: Array) -> Unknowns:
        logs = -(self.seconds.T @ values.astype(np.float32)).reshape(2, -1)
        return Unknowns(logs, np.bincount(self.which, values, self.tables))


class Refit:
    """Takes out of a vector of delays what each event's source would absorb, fitting by `weights`."""

    def __init__(self, system: Linearised, weights: Array) -> None:
        self._jacobian, self._starts, self.weights = system.jacobian, system.starts, weights
        self._event = np.repeat(np.arange(len(system.starts)), np.diff(system.starts, append=len(weights)))
        rows = system.jacobian * np.sqrt(weights)[:, None]
        normal = np.add.reduceat(rows[:, :, None] * rows[:, None, :], system.starts)
        normal += np.eye(4) * (1e-9 * normal + 1e-20)
        self._gain = np.einsum("nab,nb->na", np.linalg.inv(normal)[self._event], system.jacobian)
        self.fitted_variance = np.einsum("na,na->n", self._gain, system.jacobian)

    def __call__(self, values: Array) -> Array:
        shifts = np.add.reduceat(self._gain * (self.weights * values)[:, None], self._starts)
        return values - np.einsum("na,na->n", self._jacobian, shifts[self._event])


class Solutions:
    """The solutions for `data`, at any strength. Picks of zero weight are kept out, but still predicted."""

    def __init__(self, system: Linearised, prior: Prior, refit: Refit, data: Array) -> None:
        self._system, self._prior, self._root = system, prior, np.sqrt(refit.weights)
        self._data = refit(data)
        basis, predicted = np.zeros((2, _VECTORS, len(data)))
        vector, size = self._root * self._data, 0
        while size < _VECTORS:
            before = np.linalg.norm(vector)
            for _ in range(2):
                # Rounding would grow a part that the sources can absorb, and the model would answer to it.
                vector = self._root * refit(vector / np.maximum(self._root, 1e-300))
                vector = vector - basis[:size].T @ (basis[:size] @ vector)
            if np.linalg.norm(vector) <= 1e-5 * before:
                break
            basis[size] = vector / np.linalg.norm(vector)
            predicted[size] = refit(system.forward(self._model(basis[size])))
            vector, size = self._root * predicted[size], size + 1
        self._basis, self._predicted = basis[:size], predicted[:size]
        images = self._predicted * self._root
        self._fit, self._roughness = images @ images.T, (self._basis @ images.T + images @ self._basis.T) / 2
        self._pull = images @ (self._root * self._data)

    def _model(self, vector: Array) -> Unknowns:
        return self._prior.times(self._system.back(self._root * vector))

    def _coefficients(self, strength: float) -> Array:
        return np.linalg.lstsq(self._fit + strength * self._roughness, self._pull, rcond=1e-13)[0]

    def residual(self, strength: float) -> Array:
        return self._data - self._coefficients(strength) @ self._predicted

    def norm(self, strength: float) -> float:
        coefficients = self._coefficients(strength)
        return float(np.sqrt(max(float(coefficients @ self._roughness @ coefficients), 0)))

    def model(self, strength: float) -> Unknowns:
        return self._model(self._coefficients(strength) @ self._basis)
