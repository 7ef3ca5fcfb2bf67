"""The filter's state, carried over to an amended site. What was learnt elsewhere is left as it is."""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage

from stopewatch.changes.baseline import Baseline
from stopewatch.changes.evidence import IGNORED
from stopewatch.changes.verdict import Watch
from stopewatch.enkf.ensemble import LEVELS, prior
from stopewatch.enkf.filter import State
from stopewatch.geostatistics import random_fields
from stopewatch.geostatistics.prior import station_std
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.model import CHANGE, STATIC

_DOUBT = 0.04  # spread of log velocity at a new solid's walls: its true shape and velocity are not known
_SLACK = 3600.0  # seconds by which a track's onset may be dated before the solid that caused it


def carry_over(state: State, old: Site, new: Site) -> None:
    """A step of its own, which depends only on the state and the two sites, and so replays exactly."""
    state.version += 1
    _carry_sensors(state, old, new)
    rng = np.random.default_rng([new.settings.ensemble.seed, state.version])
    if old.reference != new.reference:
        _start_over(state, new, rng)
    elif not np.array_equal(old.velocity, new.velocity):
        _carry_rock(state, old, new, rng)


def _start_over(state: State, site: Site, rng: np.random.Generator) -> None:
    """The model becomes the new reference, with the prior's doubt. Standing alerts keep their change.

    As on the first day, nothing has been seen yet, so what the reference has wrong is learnt as structure.
    """
    old, fresh, watch = state.ensemble, prior(site, rng), state.watch
    fresh.rock.mean[:] = -old.rock.mean[CHANGE], old.rock.mean[CHANGE]
    fresh.rock.deviations[CHANGE] = old.rock.deviations[CHANGE]
    fresh.terms[LEVELS:] = old.terms[LEVELS:]
    state.ensemble, state.baseline = fresh, Baseline.of(fresh.rock)
    state.watch = replace(Watch.start(site), faults=watch.faults, excused=watch.excused)
    state.scales.forget_prior(site.settings.filter.learn_scales)


def _carry_sensors(state: State, old: Site, new: Site) -> None:
    ensemble, watch, before, after = state.ensemble, state.watch, old.layout, new.layout
    added = len(after.sensors) - len(before.sensors)
    if added:
        ensemble.terms = np.pad(ensemble.terms, (0, 2 * added))
        fresh = station_std(new) ** 2 * np.eye(2 * added)
        ensemble.term_covariance = linalg.block_diag(ensemble.term_covariance, fresh)
        watch.cusums = np.pad(watch.cusums, [(0, added), (0, 0)])
        watch.excused = np.pad(watch.excused, (0, added))
    for sensor, name in enumerate(before.sensor_ids):
        moved = np.any(before.sensors[sensor] != after.sensors[sensor])
        if moved or before.placed.get(name) != after.placed.get(name):
            ensemble.delays(sensor)[:] = watch.excused[sensor] = 0
            ensemble.doubt_delays(sensor, station_std(new))
        elif name in before.retired or name not in after.retired:
            continue
        watch.faults = [fault for fault in watch.faults if fault.sensor != sensor]
        watch.cusums[sensor] = 0
        for event in watch.history:
            event.sigma = np.where(event.sensor == sensor, IGNORED, event.sigma)


def _carry_rock(state: State, old: Site, new: Site, rng: np.random.Generator) -> None:
    """Around a solid, the rock is again unknown: what rays find there next is structure, not change."""
    rock, grid, lattice = state.ensemble.rock, new.layout.grid, new.layout.lattice
    altered = np.any(old.velocity != new.velocity, axis=0)
    distances = ndimage.distance_transform_edt(~altered, sampling=grid.spacing)

    def distance(places: Array) -> Array:
        return ndimage.map_coordinates(
            distances, np.moveaxis(places, -1, 0) / grid.spacing, order=1, mode="nearest"
        )

    away, wall = distance(lattice.positions(np.arange(lattice.size))), max(lattice.spacing, grid.spacing)
    known = {each.time for each in old.layout.excavations}
    since = min((each.time for each in new.layout.excavations if each.time not in known), default=None)
    if since is None or since < (state.clock.now or since):
        sign = int(np.sign(np.sum(new.velocity[0] - old.velocity[0])))
        _take_back(state, away, new.range, sign, max(known, default=0.0) if since is None else since)

    rock.mean[CHANGE, away < grid.spacing / 2] = 0  # that rock is gone
    doubt = (_DOUBT * np.clip(2 - away / wall, 0, 1)).astype(np.float32)
    rock.deviations[STATIC] += doubt[:, None] * random_fields.smooth_noise(
        lattice, 2 * wall, rock.deviations.shape[-1], rng
    )
    near = away < 2 * wall
    state.baseline.mean[:, near], state.baseline.coverage[near] = rock.mean[:, near], 0
    for bank in state.watch.banks:
        gap = distance(bank.lattice.positions(np.arange(bank.lattice.size)))
        bank.cusums[gap < bank.radius + wall] = 0
        bank.seen[:, gap < wall] = 0
    for event in state.watch.history:
        event.sigma = np.where(distance(event.paths).min(axis=1) < 2 * wall, IGNORED, event.sigma)


def _take_back(state: State, away: Array, reach: float, sign: int, since: float) -> None:
    """Undo what the filter made of a solid that was declared late.

    Only change of the solid's own sign goes. A track that is older than the solid, or is centred away from
    it, is not its doing and stays.
    """
    rock = state.ensemble.rock
    share = np.clip(2 - 2 * away / reach, 0, 1).astype(np.float32)
    for track in state.tracker.tracks:
        body = rock.lattice.near(track.centre, max(track.radius, rock.lattice.spacing))
        apart = not len(body) or away[body].min() > rock.lattice.spacing
        if track.sign == sign and (apart or track.onset < since - _SLACK):
            share[rock.lattice.near(track.centre, 1.5 * track.radius)] = 0
    rock.mean[CHANGE] -= share * (sign * rock.mean[CHANGE] > 0) * rock.mean[CHANGE]
    state.baseline.mean[CHANGE] += share * (rock.mean[CHANGE] - state.baseline.mean[CHANGE])
