"""The filter's state, its prior, and the forecast.

    Vp = reference Vp * exp(static + change + level)
    Vs = reference Vs * exp(static + change + level + ratio + ratio level)

The three fields are ensembles. The two levels and the station terms have no place to be localised at, and
are few, so they carry an exact covariance instead.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.enkf import kernels
from stopewatch.geostatistics import prior as geology
from stopewatch.geostatistics import random_fields
from stopewatch.geostatistics.prior import station_std
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.model import CHANGE, STATIC, Fields

LEVELS = 2  # the terms begin with the two levels; then comes each sensor's P and S delay
_RATIO_NOISE = 0.25  # of the change field's
_TERM_WANDER = 0.01  # of a pick's error, per root hour


@dataclass
class Ensemble:
    rock: Fields  # static and change
    ratio: Fields  # log(Vs / Vp), smoother and so on a coarser lattice
    terms: Array
    term_covariance: Array
    prior_variance: Array  # of the static field, at each node

    @property
    def members(self) -> int:
        return self.rock.deviations.shape[-1]

    def logs(self, member: int | None = None) -> Array:
        """(2, nodes): log Vp and log Vs over the reference, for the mean or for one member."""
        rock, ratio = self.rock.mean.sum(axis=0), self.ratio.mean[0]
        if member is not None:
            rock = rock + self.rock.deviations[:, :, member].sum(axis=0)
            ratio = ratio + self.ratio.deviations[0, :, member]
        ratio = self.ratio.lattice.resample(ratio, self.rock.lattice).ravel()
        return np.stack([rock + self.terms[0], rock + ratio + self.terms[:LEVELS].sum()]).astype(np.float32)

    def delays(self, sensor: int) -> Array:
        """A view of a sensor's P and S terms."""
        return self.terms[LEVELS:].reshape(-1, 2)[sensor]

    def doubt_delays(self, sensor: int, std: float) -> None:
        own = slice(LEVELS + 2 * sensor, LEVELS + 2 * sensor + 2)
        self.term_covariance[own, :] = self.term_covariance[:, own] = 0
        self.term_covariance[own, own] = std**2 * np.eye(2)


def prior(site: Site, rng: np.random.Generator) -> Ensemble:
    settings, lattice, members = site.settings.prior, site.layout.lattice, site.settings.ensemble.members
    deviations = np.zeros((2, lattice.size, members), dtype=np.float32)
    mean = np.zeros((2, lattice.size), dtype=np.float32)
    if geology.is_described(site):
        fields = geology.simulate(site, members, rng)
        mean[STATIC] = fields.mean(axis=1)
        deviations[STATIC] = random_fields.centred(fields)
    else:
        deviations[STATIC] = settings.std * random_fields.simulate(
            lattice, settings.variogram, site.range, members, rng
        )
    coarse = lattice.covering(2 * lattice.spacing)
    ratio = np.float32(settings.ratio_std) * random_fields.smooth_noise(coarse, 2 * site.range, members, rng)
    stds = [settings.mean_std] * LEVELS + [station_std(site)] * (2 * len(site.layout.sensors))
    return Ensemble(
        Fields(lattice, mean, deviations),
        Fields(coarse, np.zeros((1, coarse.size), dtype=np.float32), ratio[None]),
        np.zeros(len(stds)),
        np.diag(np.square(stds)),
        kernels.variances(deviations)[0],
    )


def forecast(ensemble: Ensemble, site: Site, hours: float, scale: float, rng: np.random.Generator) -> float:
    """Let time pass: the change fades into the static field, and gains smooth noise.

    Where no rays pass, the static spread stops at the prior's (times its learnt `scale`). Returns the
    share that faded.
    """
    settings, rock, ratio = site.settings.forecast, ensemble.rock, ensemble.ratio
    share = -np.expm1(-hours / settings.fade_hours)
    size = settings.noise * np.sqrt(-0.5 * settings.fade_hours * np.expm1(-2 * hours / settings.fade_hours))
    moved = np.float32(share) * rock.mean[CHANGE]
    rock.mean += np.stack([moved, -moved])
    noise = random_fields.smooth_noise(rock.lattice, site.range, ensemble.members, rng)
    kernels.fade(rock.deviations, share, noise, size, np.float32(scale**2) * ensemble.prior_variance)

    ratio.deviations[0] += np.float32(_RATIO_NOISE * size) * random_fields.smooth_noise(
        ratio.lattice, 2 * site.range, ensemble.members, rng
    )
    spread = np.sqrt(kernels.variances(ratio.deviations)[0])
    ratio.deviations[0] *= np.minimum(1, 1.25 * site.settings.prior.ratio_std / spread)[:, None]
    delays = np.arange(LEVELS, len(ensemble.terms))
    room = np.maximum(station_std(site) ** 2 - ensemble.term_covariance[delays, delays], 0)
    wander = (_TERM_WANDER * site.layout.pick_sigma) ** 2 * hours
    ensemble.term_covariance[delays, delays] += np.minimum(wander, room)
    return float(share)


def let_grow(rock: Fields, centre: Array, radius: float, size: float, rng: np.random.Generator) -> None:
    """Rock that has begun to change may go on: scale its change in each member, by a spread of `size`."""
    nodes = rock.lattice.near(centre, 2 * radius)
    factors = random_fields.centred(rng.normal(0, size, rock.deviations.shape[-1:]).astype(np.float32))
    rock.deviations[CHANGE, nodes] += rock.mean[CHANGE, nodes, None] * factors


def add_spheres(rock: Fields, field: int, centres: Array, radii: Array, amounts: Array) -> None:
    """Give each member a body of its own. `radii` is (members, 3); `amounts` are logs of velocity."""
    lattice, middle = rock.lattice, centres.mean(axis=0)
    reach = np.linalg.norm(centres - middle, axis=1) + radii.max(axis=1)
    nodes = lattice.near(middle, reach.max() + lattice.spacing)
    scaled = np.linalg.norm((lattice.positions(nodes)[:, None] - centres) / radii, axis=-1)
    filled = np.clip(0.5 + (1 - scaled) * radii.mean(axis=1) / lattice.spacing, 0, 1)  # of a node's cell
    bodies = (filled * amounts).astype(np.float32)
    rock.mean[field, nodes] += bodies.mean(axis=1)
    rock.deviations[field, nodes] += random_fields.centred(bodies)


def add_source_spheres(rock: Fields, site: Site, source: Array, rng: np.random.Generator) -> None:
    """The forecast of Dip's thesis: in each member, a sphere of random size and amount at the hypocentre."""
    settings, members = site.settings.forecast, rock.deviations.shape[-1]
    radii = np.repeat(rng.uniform(*settings.sphere_radius, (members, 1)), 3, axis=1)
    amounts = np.log1p(rng.uniform(-settings.sphere_change, settings.sphere_change, members))
    add_spheres(rock, CHANGE, np.tile(source, (members, 1)), radii, amounts - amounts.mean())
