"""Carries the filter's state over to an amended site. What was estimated elsewhere is left as it is.

At a new solid the ensemble is inflated additively, since its true shape is never quite the declared one. At
the distance d from the solid, each member's static log velocity gains

    sigma min(max(2 - d / h, 0), 1) e,

where sigma is `_WALL_STD`, h is the larger of the grid's and the ensemble's node spacing, and e is a smooth
random field of unit variance. Earlier picks whose straight line passes within 2 h of the solid leave the
tests for change, since they crossed rock that is gone. A moved sensor's station corrections are reset.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes.constants import IGNORED
from stopewatch.engine.state import State
from stopewatch.enkf.ensemble import DELAYS, LEVELS, prior
from stopewatch.geostatistics import random_fields
from stopewatch.grid import Lattice
from stopewatch.mine.site import Site
from stopewatch.mine.surroundings import Surroundings
from stopewatch.model import CHANGE, STATIC

_WALL_STD = 0.04  # This is the standard deviation of log velocity that is added at a new solid's walls.
_WALLS = 2.0  # A ray that passes within so many node spacings of a solid may have been bent by it.
_SLACK_SECONDS = 3600.0  # An onset may be dated this long before the solid that caused it.
_KEPT_AROUND = 1.5  # Within so many radii of a detected region, the filter's change belongs to that region.


def carry_over(state: State, old: Site, new: Site) -> None:
    """Change `state` in place, from the `old` site to the `new` one.

    This is a step of the filter. It depends only on the state and the two sites, and so replays exactly.
    """
    state.version += 1
    state.ensemble.start_terms(old)
    _carry_sensors(state, old, new)
    rng = np.random.default_rng([new.settings.ensemble.seed, state.version])
    if old.reference != new.reference:
        _start_over(state, new, rng)
    if not np.array_equal(old.fixed_velocity, new.fixed_velocity):
        _carry_rock(state, old, new, rng)


def _start_over(state: State, site: Site, rng: np.random.Generator) -> None:
    """The model becomes the new reference, with the prior's variance. The test for change goes on."""
    old, fresh = state.ensemble, prior(site, rng)
    fresh.rock.mean[:] = -old.rock.mean[CHANGE], old.rock.mean[CHANGE]
    fresh.rock.deviations[CHANGE] = old.rock.deviations[CHANGE]
    fresh.terms[LEVELS:] = old.terms[LEVELS:]
    state.ensemble = fresh
    state.sensor_test.cusums[:] = 0
    state.scales.forget_prior()
    state.prior_in_ensemble = 1.0


def _carry_sensors(state: State, old: Site, new: Site) -> None:
    ensemble, before, after = state.ensemble, old.layout, new.layout
    if added := len(after.sensors) - len(before.sensors):
        for part in (ensemble, state.sensor_test, state.rock_test, state.scales.errors):
            part.add_sensors(added)
    for sensor, name in enumerate(before.sensor_ids):
        moved = np.any(before.sensors[sensor] != after.sensors[sensor])
        if moved or before.placed.get(name) != after.placed.get(name):
            ensemble.terms[DELAYS + 2 * sensor : DELAYS + 2 * sensor + 2] = 0
            state.sensor_test.absorbed[sensor] = 0
            ensemble.reset_delays(sensor)
            ensemble.linearisation.forget_sensor(sensor)
            state.sensor_test.directions[sensor : sensor + 1] = 0
            state.rock_test.forget_sensors([sensor])
            state.sensor_test.forget(sensor)
        elif name in after.retired and name not in before.retired:
            state.sensor_test.forget(sensor)


def _carry_rock(state: State, old: Site, new: Site, rng: np.random.Generator) -> None:
    """Inflate the ensemble at the altered rock, and drop the earlier picks that passed it."""
    rock, grid, lattice = state.ensemble.rock, new.layout.grid, new.layout.lattice
    wall = max(lattice.spacing, grid.spacing)
    around = Surroundings(old, new, reach := max(new.range, 2 * _WALLS * wall))
    distance, passes = around.distance, partial(around.passes, within=_WALLS * wall)

    def distances_on(lattice: Lattice) -> Floats:
        away, nodes = np.full(lattice.size, np.inf), around.nodes(lattice, reach)[1]
        away[nodes] = distance(lattice.positions(nodes))
        return away

    away = distances_on(lattice)
    known = {each.time for each in old.layout.excavations}
    since = min((each.time for each in new.layout.excavations if each.time not in known), default=None)
    if since is None or since < (state.clock.now or since):
        sign = int(np.sign(np.sum(new.fixed_velocity[0] - old.fixed_velocity[0])))
        nodes = state.rock_test.change.lattice
        _take_back(
            state,
            new,
            away,
            distances_on(nodes) <= nodes.spacing,
            sign,
            max(known, default=0.0) if since is None else since,
        )

    rock.mean[CHANGE, away < grid.spacing / 2] = 0  # That rock is gone.
    block, near = around.nodes(lattice, _WALLS * wall)
    stds = (_WALL_STD * np.clip(_WALLS - away[near] / wall, 0, 1)).astype(np.float32)
    noise = random_fields.smooth_noise(block, _WALLS * wall, rock.deviations.shape[-1], rng)
    rock.deviations[STATIC, near] += stds[:, None] * noise

    _drop_picks(state, new.layout.sensors, passes)
    state.rock_test.scan.forget_coverage(new, lambda places: distance(places) < _WALLS * wall)


def _drop_picks(state: State, sensors: Floats, passes: Callable[[Floats, Floats], Mask]) -> None:
    """Take the earlier picks whose straight line `passes` the solid out of both tests for change.

    Stopes lie side by side, so many such lines were dropped for an earlier stope, and are not tested again.
    """
    test, bins = state.rock_test, state.rock_test.station_terms.bins
    in_use = (bins.weights > 0) | (bins.rows >= 0)
    crossing = in_use[:, ::2] | in_use[:, 1::2]  # The P and the S pick of a sensor share their line.
    sources, receivers = np.nonzero(crossing)
    crossing[sources, receivers] = passes(bins.places[sources], sensors[receivers])
    bins.forget(np.repeat(crossing, 2, axis=1))
    test.close_increments()  # With their picks gone, a new fit would estimate them as zero.
    if test.history.ids:
        window = test.history.since()
        dropped = window.picks.sigma < IGNORED
        dropped[dropped] = passes(window.picks.paths[dropped, 0], window.picks.paths[dropped, -1])
        test.ignore(window, dropped)
    if history := state.sensor_test.history:
        ends = np.concatenate([event.paths[:, [0, -1]] for event in history])
        rows = np.cumsum([len(event.sigma) for event in history])[:-1]
        for event, own in zip(history, np.split(passes(ends[:, 0], ends[:, 1]), rows), strict=True):
            event.sigma = np.where(own, IGNORED, event.sigma)


def _take_back(state: State, site: Site, away: Floats, beside: Mask, sign: int, since: float) -> None:
    """Remove the velocity change that was estimated in place of a solid which is declared late.

    Only change of the solid's own `sign` is removed. An increment that began before `since`, or lies away
    from the solid, was not caused by it and stays. `away` has the metres to the solid from each of the
    ensemble's nodes, and `beside` marks the nodes of the change field that touch it.
    """
    rock, test = state.ensemble.rock, state.rock_test
    test.remove_change_beside(site, beside, sign, since - _SLACK_SECONDS)
    share = np.clip(2 - 2 * away / site.range, 0, 1).astype(np.float32)
    for region in test.register.regions:
        share[rock.lattice.near(region.ellipsoid.centre, _KEPT_AROUND * region.ellipsoid.radius)] = 0
    rock.mean[CHANGE] -= share * (sign * rock.mean[CHANGE] > 0) * rock.mean[CHANGE]
