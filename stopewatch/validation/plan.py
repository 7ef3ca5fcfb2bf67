"""This module estimates how adding or removing a sensor changes the detection limit and the location error.

It uses linear theory on straight rays. For one event and one sphere of rock, let s hold each ray's travel
time inside the sphere, G the derivatives of the arrival times by the origin time and the hypocentre, and the
diagonal matrix W each pick's probability divided by its variance (`picking.py`). Let f be the largest
fraction of s^T W s that one sensor gives. The covariance C of the source, and the Fisher information on the
sphere's relative change once the source has been fitted, are

    C = (G^T W G)^-1
    information = (1 - f) (s^T W s - s^T W G C G^T W s)

Let I be the sum of that information over the events of `alerts.recent_hours`, and N the number of sensors
whose rays cross the sphere, less one, summed likewise. With h the threshold on the log-likelihood ratio and k
the constant of Huber's loss (Huber, 1964), the detection limit is

    detectable = sqrt(2 h / (I (1 - 2 h / (N k^2))))

Real picks give less information than the theory, so I and N are scaled to match a monitor's detection limit
where one is given, and only ratios between networks are reported.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.changes.scan import detectable_lattice, detectable_radius, lowest_caution
from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.location.huber import HUBER
from stopewatch.mine.site import Site
from stopewatch.validation.areas import Area, areas_of, node_places
from stopewatch.validation.picking import Picking, Sources, learn_picking
from stopewatch.validation.plants import chords_in_spheres
from stopewatch.validation.replay import Progress, Replay, learn, nearest_nodes, quietly, seconds_of

_PROBES = 250  # `detectable` is computed at no more than this many nodes of an area, called probes.
# At most this many sources are used. More would change no result by over about a percentage point.
_MOST_SOURCES = 500
_THRESHOLD = 20.0  # A site with ideal picks calibrates its threshold to this log-likelihood ratio.
# These factors are tried in turn to scale the theoretical information down to the real one.
_SHARES = np.geomspace(1, 0.02, 100)
# These quadrature nodes give the Frullani integral in `typical_error` to a thousandth.
_LOG_TIMES = np.arange(-12.0, 16.0, 0.5)
# A smaller relative change of `detectable` comes from a few nodes at the edge of the observed rock.
NO_EFFECT = 0.005
_FEWEST_SOURCES = 5  # An area needs this many sources to have a location error.


@dataclass(frozen=True, kw_only=True)
class Effect:
    """This is the effect of adding or removing a sensor on one area.

    Each number is the relative change of a geometric mean, so a negative one is an improvement.
    """

    zone: str
    detectable: float
    location_error: float | None  # This is None where the area has too few events.


@dataclass(frozen=True, kw_only=True)
class Option:
    sensor: str
    x: float
    y: float
    z: float
    detectable: float  # This is the mean of the effects, with equal weight for each area.
    location_error: float | None
    events_lost: float  # This fraction of the events would be left with too few picks.
    effects: list[Effect]


@dataclass(frozen=True, kw_only=True)
class Plan:
    additions: list[Option]  # The sensor that lowers `detectable` most comes first.
    losses: list[Option]  # The sensor whose loss raises `detectable` most comes first.
    areas: list[Area]
    sources: Floats
    events_per_hour: float


@dataclass(frozen=True, kw_only=True)
class Learnt:
    sources: Sources
    picking: Picking
    events_per_hour: float
    detectable: Floats  # This is each node's median detection limit in the replay.


def from_history(site: Site, events: list[Event], progress: Progress = quietly) -> Learnt:
    """Replay the events, oldest first, to learn the velocity model. Then fit the picking regressions."""
    monitors, detectable = learn(site, Replay(events), [len(events)], progress)
    progress("placing the events in the learnt model")
    sources, picking = learn_picking(site, events, monitors[len(events)].locate(events))
    gaps = np.minimum(np.diff(seconds_of(events)) / 3600, 24 * site.settings.forecast.max_gap_days)
    rate = len(sources.places) / max(float(gaps.sum()), site.settings.alerts.recent_hours)
    return Learnt(sources=sources, picking=picking, events_per_hour=rate, detectable=detectable)


def plan(
    site: Site,
    sources: Sources,
    picking: Picking,
    candidates: dict[str, Floats],
    events_per_hour: float,
    *,
    shown: Floats | None = None,
    progress: Progress = quietly,
) -> Plan:
    """Rank the candidate sensors by their benefit, and the present ones by the cost of losing them.

    `candidates` gives each new sensor's (3,) position in mine coordinates. `shown` is the `detectable` that a
    monitor gave for these sources, as a flat array over the grid's nodes.
    """
    layout, grid, rng = site.layout, site.layout.grid, np.random.default_rng(0)
    check_candidates(site, candidates)
    present, names = len(layout.sensors), [*layout.sensor_ids, *candidates]
    sensors = np.vstack([grid.to_mine(layout.sensors), *candidates.values()])
    # Row 0 is the network as it is. Row 1 + n has sensor n taken out, or put in.
    networks = np.vstack([np.zeros(len(names), dtype=bool), np.eye(len(names), dtype=bool)])
    networks ^= np.arange(len(names)) < present
    areas = areas_of(site, sources.places)
    probes = [rng.permutation(area.nodes)[:_PROBES] for area in areas]
    used = np.sort(rng.permutation(len(sources.places))[:_MOST_SOURCES])
    places, surveyed = sources.places[used], sources.surveyed[used]
    chances, sigmas = picking.at(places, sources.sizes[used], sensors)
    chances[:, :present] = sources.chances[used]
    chances[:, [names.index(name) for name in layout.retired]] = 0
    sigmas[:, :present] *= np.exp(picking.sensor_errors)[:, None]

    centres, blend = _spheres_around(site, np.concatenate(probes))
    slowness = 1 / np.median(site.velocity, axis=(1, 2, 3))
    seen, errors = np.zeros((2, len(networks), len(centres))), np.empty((len(used), len(networks)))
    picks = chances.sum(axis=2) @ networks.T
    located = (picks >= layout.minimum_picks) | surveyed[:, None]
    for n, place in enumerate(places):
        progress(f"{n} of {len(places)} events, on {len(networks)} networks")
        metres, directions = chords_in_spheres(place, sensors - place, centres, detectable_radius(site))
        weights = chances[n] / sigmas[n] ** 2
        errors[n], information = information_of(
            metres, directions, slowness, weights, networks, surveyed[n], grid.extent.max()
        )
        crossing = (metres > 0) * (1 - np.prod(1 - chances[n], axis=1))
        seen += located[n, :, None] * np.array([information, np.maximum(networks @ crossing.T - 1, 0)])
    seen *= events_per_hour * site.settings.alerts.recent_hours / len(used)
    if shown is not None:
        seen *= _shortfall(site, seen[:, 0], blend, shown[np.concatenate(probes)])
    least = _detectable(site, seen, blend)
    by_area = np.split(np.log(least / least[0]), np.cumsum([len(each) for each in probes])[:-1], axis=1)
    nodes = nearest_nodes(grid, places)
    within = [np.isin(nodes, area.nodes) & ~surveyed for area in areas]

    def option(sensor: int) -> Option:
        row, (x, y, z) = 1 + sensor, sensors[sensor].tolist()
        logs, both = np.log(errors[:, row] / errors[:, 0]), located[:, row] & located[:, 0]
        effects = [
            Effect(
                zone=area.name,
                detectable=float(np.expm1(own[row].mean())),
                location_error=float(np.expm1(logs[inside & both].mean()))
                if np.sum(inside & both) >= _FEWEST_SOURCES
                else None,
            )
            for area, own, inside in zip(areas, by_area, within, strict=True)
        ]
        known = [effect.location_error for effect in effects if effect.location_error is not None]
        return Option(
            sensor=names[sensor],
            x=x,
            y=y,
            z=z,
            detectable=float(np.mean([effect.detectable for effect in effects])),
            location_error=float(np.mean(known)) if known else None,
            events_lost=float(np.mean(located[:, 0] & ~located[:, row])),
            effects=effects,
        )

    working = [n for n in range(present) if names[n] not in layout.retired]
    return Plan(
        additions=sorted(map(option, range(present, len(names))), key=_harm),
        losses=sorted(map(option, working), key=_harm, reverse=True),
        areas=areas,
        sources=sources.places,
        events_per_hour=events_per_hour,
    )


def _spheres_around(site: Site, probes: Indices) -> tuple[Floats, sparse.csr_array]:
    """Return the centres of the scan's spheres near the probes, and the weights that interpolate from them.

    The centres are in mine coordinates, and the weights are (probes, spheres).
    """
    grid, lattice, spheres = site.layout.grid, site.layout.lattice, detectable_lattice(site)
    nodes = np.ravel_multi_index(tuple(grid.nearest(grid.to_local(node_places(site, probes))).T), grid.shape)
    blend = lattice.interpolator(grid)[nodes] @ spheres.interpolator(lattice)
    used = np.unique(blend.indices)
    return grid.to_mine(spheres.positions(used)), blend[:, used]


def _detectable(site: Site, seen: Floats, blend: sparse.csr_array) -> Floats:
    """Return the detection limit at the probes, from each sphere's I and N, which `seen` holds.

    It is capped at `alerts.observed`, so all rock that is not observed has the same value.
    """
    information, rays = seen
    spare = np.maximum(1 - 2 * _THRESHOLD / np.maximum(rays * HUBER**2, 1e-9), 0)
    least = np.sqrt(2 * _THRESHOLD / np.maximum(information * spare, 1e-9))
    return np.minimum((blend @ np.minimum(least, 1).T).T, site.settings.alerts.observed)


def _shortfall(site: Site, seen: Floats, blend: sparse.csr_array, shown: Floats) -> float:
    """Return the largest factor on I and N at which the theory is no more optimistic than the monitor."""
    wanted = np.log(np.minimum(shown, site.settings.alerts.observed), dtype=float).mean()
    for share in _SHARES:
        least = np.maximum(_detectable(site, share * seen, blend), lowest_caution(site))
        if np.log(least).mean() >= wanted - 1e-6:
            break
    return float(share)


def _harm(option: Option) -> tuple[float, float]:
    """Return an option's sort key. Where `detectable` hardly changes, the location error decides."""
    return option.detectable * (abs(option.detectable) > NO_EFFECT), option.location_error or 0.0


def check_candidates(site: Site, candidates: dict[str, Floats]) -> None:
    grid = site.layout.grid
    for name, place in candidates.items():
        if name in site.layout.sensor_ids:
            raise StopewatchError(f"the place {name!r} has the id of a present sensor")
        if not grid.contains(grid.to_local(place)):
            raise StopewatchError(
                f"the place {name!r}, at {np.round(place, 1).tolist()}, lies outside the grid"
            )


def information_of(
    metres: Floats,
    directions: Floats,
    slowness: Floats,
    weights: Floats,
    networks: Mask,
    surveyed: bool,
    size: float,
) -> tuple[Floats, Floats]:
    """Return one event's location error in metres, and its information on each sphere's relative change.

    The error is (networks,), and the information (networks, spheres). `metres` is the (spheres, sensors)
    length of each ray in each sphere, and `directions` the rays' (sensors, 3) unit vectors. `slowness` is
    that of P and S in s/m, and `weights` is (sensors, 2) in inverse square seconds. The (networks, sensors)
    mask `networks` says which sensors each network has.

    `size` is the prior standard deviation of each coordinate in metres, which keeps the error finite. As in
    the scan, the fraction of the information that comes from a sphere's best sensor does not count.

    `metres` is (spheres, sensors), and `weights` (sensors, 2) in inverse square seconds. No error exceeds the
    grid's `size`. As in the scan, the share that rests on a sphere's best sensor does not count.
    """
    moves = np.concatenate(
        [np.ones((len(directions), 2, 1)), slowness[:, None] * directions[:, None]], axis=2
    )
    if surveyed:
        moves[..., 1:] = 0
    normal = np.einsum("sp,spa,spb->sab", weights, moves, moves).reshape(len(directions), -1)
    covariance = np.linalg.inv((networks @ normal).reshape(-1, 4, 4) + np.diag([1e-6, *[size**-2.0] * 3]))
    errors, information = typical_error(covariance[:, 1:, 1:]), np.zeros((len(networks), len(metres)))
    metres = metres[crossed := metres.any(axis=1)]
    own = metres**2 * (weights @ slowness**2)
    whole, shared = networks @ own.T, metres[:, :, None] * np.einsum("sp,p,spa->sa", weights, slowness, moves)
    along = np.tensordot(networks.astype(float), shared, axes=(1, 1))
    left = np.maximum(whole - np.sum(along @ covariance * along, axis=2), 0)
    best = np.array([own[:, network].max(axis=1, initial=0) for network in networks])
    information[:, crossed] = left * (1 - best / np.maximum(whole, 1e-30))
    return errors, information


def typical_error(covariances: Floats) -> Floats:
    """Return the geometric mean of a Gaussian error's length, for each of the (n, 3, 3) covariances.

    The root mean square would overrate a sensor that only shortens the longest axis.
    """
    variances = np.maximum(np.linalg.eigvalsh(covariances), 0)
    total, times = variances.sum(axis=1), np.exp(_LOG_TIMES)
    transform = np.prod(1 + 2 * (variances / total[:, None])[..., None] * times, axis=1) ** -0.5
    return np.sqrt(total * np.exp(np.trapezoid(np.exp(-times) - transform, _LOG_TIMES)))
