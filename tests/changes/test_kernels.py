"""Each kernel of the test for change, against an analytic answer or plain NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import least_squares

from stopewatch import anisotropy
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.kernels import kriging, scan
from stopewatch.changes.kernels.rays import straight_excess
from stopewatch.changes.kernels.scan import Column
from stopewatch.changes.scan import _by_sensor
from stopewatch.location import huber

PICKS = 12  # of each event


def lines(starts, ends):
    return np.ascontiguousarray(np.linspace(starts, ends, 5, axis=1), dtype="f4")


def test_time_inside_a_sphere_is_its_chord():
    sphere = Ellipsoid.sphere(np.array([90.0, 0, 0]), 50.0)
    paths = lines([[0, 30, 0], [90, 0, 0], [0, 51, 0]], [[200, 30, 0], [290, 0, 0], [200, 51, 0]])
    assert sphere.time_inside(paths, np.full(3, 0.04)) == pytest.approx([0.016, 0.01, 0])


def test_time_inside_a_tilted_ellipsoid_is_the_share_of_a_bent_path_that_lies_in_it():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    body = Ellipsoid(np.array([5.0, -3.0, 8.0]), turn * np.log([15.0, 40.0, 70.0]) @ turn.T)
    paths = rng.uniform(-60, 60, (20, 5, 3)).astype("f4")
    points = np.linspace(paths[:, :-1], paths[:, 1:], 4000) - body.centre
    inside = np.linalg.norm(points @ turn / [15, 40, 70], axis=-1) < 1
    assert inside.mean() > 0.05
    assert body.time_inside(paths, np.ones(20)) == pytest.approx(inside.mean(axis=(0, 2)), abs=1e-3)


def test_the_excess_of_a_line_is_exact_where_the_slowness_is_linear():
    rng, slopes = np.random.default_rng(0), np.array([[1e-3, -2e-3, 5e-4], [0, 1e-3, 2e-3]])
    nodes = 10.0 * np.moveaxis(np.indices((6, 9, 7)), 0, -1)
    slowness = np.ascontiguousarray(np.moveaxis(1 + nodes @ slopes.T, -1, 0), dtype="f4")
    metrics, phase = anisotropy.metric(rng.normal(0, 0.04, (2, 5))), np.arange(6) % 2
    sources, sensors = rng.uniform(0, 50, (6, 4, 3)), rng.uniform(0, 50, (6, 3))
    chords, middles = sources - sensors[:, None], (sources + sensors[:, None]) / 2
    stretched = np.sqrt(np.einsum("psa,pab,psb->ps", chords, metrics[phase], chords))
    exact = stretched * (1 + np.einsum("psa,pa->ps", middles, slopes[phase])) - np.linalg.norm(
        chords, axis=-1
    )
    found = straight_excess(slowness, 10.0, metrics, sources, sensors, phase)
    assert found == pytest.approx(exact, abs=1e-4)


def test_kriging_is_the_gaussian_conditional_and_its_slopes_are_its_derivatives():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 1, (9, 3))
    correlations = np.exp(
        -np.linalg.norm(places[:, None] - places, axis=-1) / np.array([0.2, 2.0])[:, None, None]
    )
    points = np.array([[0, *1 + rng.permutation(8)[:5]] for _ in range(3)])
    sills, weights, values = rng.uniform(0.5, 2, (3, 2)), rng.uniform(1, 9, (3, 5)), rng.normal(size=(3, 5))
    weights[1, 3:] = weights[2] = 0

    def conditional(pick, sill):
        used = weights[pick] > 0
        near, covariance = points[pick, 1:][used], np.tensordot(sill, correlations, 1)
        shares = np.linalg.solve(
            covariance[np.ix_(near, near)] + np.diag(1 / weights[pick, used]), covariance[0, near]
        )
        return np.array(
            [shares @ values[pick, used], covariance[0, 0] - shares @ covariance[0, near]]
        ), shares

    estimates, variances, shares = kriging.krige(correlations, points, sills, weights, values)
    for pick, sill in enumerate(sills):
        exact, exact_shares = conditional(pick, sill)
        slopes = [(conditional(pick, sill * np.exp(step))[0] - exact) / 1e-6 for step in 1e-6 * np.eye(2)]
        assert np.column_stack([estimates[pick], variances[pick]]) == pytest.approx(
            np.array([exact, *slopes]), abs=1e-5
        )
        assert shares[pick, : len(exact_shares)] == pytest.approx(exact_shares)


@pytest.mark.parametrize("unknowns", [4, 1])
def test_relocation_is_scipys_fit_under_hubers_loss(unknowns):
    rng = np.random.default_rng(0)
    jacobian, sigma = (
        rng.normal(size=(3 * PICKS, 4)) * (np.arange(4) < unknowns),
        rng.uniform(0.5, 2, 3 * PICKS),
    )
    misfit = sigma * rng.standard_t(2, 3 * PICKS) + jacobian @ [5, -3, 2, 8]
    residual, basis, weights = misfit.copy(), jacobian.copy(), np.empty(3 * PICKS)
    losses = huber.relocate(PICKS * np.arange(4), sigma, residual, basis, weights)
    for loss, own in zip(losses, np.arange(3 * PICKS).reshape(3, -1), strict=True):
        exact = least_squares(
            lambda source, own=own: (misfit[own] - jacobian[own, :unknowns] @ source) / sigma[own],
            np.zeros(unknowns),
            loss="huber",
            f_scale=huber.HUBER,
        )
        assert loss == pytest.approx(exact.cost, abs=0.01)
        assert residual[own] / sigma[own] == pytest.approx(exact.fun, abs=0.1)
        assert basis[own].T * weights[own] @ basis[own] == pytest.approx(
            np.diag(1.0 * (np.arange(4) < unknowns))
        )


class Chain:
    """Events that each are kriged from two bins and join one, with the links that the kernels follow."""

    def __init__(self, events=8, bins=3):
        rng = np.random.default_rng(0)
        self.starts, rows = PICKS * np.arange(events + 1), events * PICKS
        self.weights, self.bin_weights = rng.uniform(0.5, 2, (2, rows))
        self.gains = rng.uniform(0, 0.2, (rows, 2)).astype("f4")
        self.used, self.joined = rng.integers(bins, size=(events, 2)), rng.integers(bins, size=events)
        unit = np.linalg.qr(rng.normal(size=(events, PICKS, 4)))[0].reshape(rows, 4)
        self.basis, links, last = unit / np.sqrt(self.weights)[:, None], [], {}
        for event in range(events):
            back = [event - last.get(number, event) for number in (*self.used[event], self.joined[event])]
            links += [PICKS * np.array(back)] * PICKS
            last[self.joined[event]] = event
        self.links = np.array(links, dtype=np.int32)


def test_a_replay_is_what_keeping_the_bins_themselves_gives():
    chain, bins = Chain(), np.zeros((3, PICKS, 2))
    delays = np.random.default_rng(1).normal(size=(len(chain.weights), 2))
    earlier = np.random.default_rng(2).random(len(delays))
    left, sums = kriging.replay(
        chain.starts, chain.basis, chain.weights, chain.links, chain.gains, chain.bin_weights, delays, earlier
    )
    for own, used, joined in zip(
        np.arange(len(delays)).reshape(-1, PICKS), chain.used, chain.joined, strict=True
    ):
        misfit = (1 - earlier[own, None]) * delays[own] - np.einsum(
            "pk,kpc->pc", chain.gains[own], bins[used]
        )
        fitted = chain.basis[own] @ (chain.basis[own].T * chain.weights[own]) @ misfit
        bins[joined] += chain.bin_weights[own, None] * (delays[own] - fitted)
        assert left[own] == pytest.approx(misfit - fitted) and sums[own] == pytest.approx(bins[joined])


def test_each_earlier_event_counts_in_the_station_terms_by_its_weight_in_the_bins():
    chain, shares = Chain(), np.random.default_rng(1).dirichlet(np.ones(PICKS))
    held = chain.joined[:-1, None] == chain.used[-1]
    exact = np.einsum(
        "ek,ep,pk,p->e", held, chain.bin_weights.reshape(-1, PICKS)[:-1], chain.gains[-PICKS:], shares
    )
    found = kriging.weight_of_each_event(chain.starts, chain.links, chain.gains, chain.bin_weights, shares)
    assert found == pytest.approx([*exact, 0]) and np.count_nonzero(exact) > 2


@pytest.mark.parametrize("phases", [1, 2])
def test_the_intersection_gives_each_sphere_what_its_own_chords_give(phases):
    rng, shape, radius = np.random.default_rng(0), (7, 10, 8), 15.0
    ends = np.repeat(
        rng.uniform(0, 70, (PICKS // phases, 3)), phases, axis=0
    )  # P, or P and S, to each sensor
    paths, travel = lines(np.tile([31.0, 44.0, 37.0], (PICKS, 1)), ends), rng.uniform(1, 2, PICKS)
    weights, residual = rng.uniform(0.5, 2, PICKS), rng.normal(size=PICKS)
    basis = np.linalg.qr(rng.normal(size=(PICKS, 4)))[0] / np.sqrt(weights)[:, None]
    residual -= basis @ (basis.T @ (weights * residual))
    picks = SimpleNamespace(
        table=np.arange(PICKS) * 2 // phases,
        paths=paths,
        travel=travel,
        residual=residual,
        weights=weights,
        sigma=10.0,
        basis=basis,
    )
    index = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    slots, sums = np.zeros(index.size, dtype=np.uint32), np.empty((index.size, Column.COUNT), dtype="f4")
    crossed = scan.intersect(*_by_sensor(picks), np.eye(3, 4) / 10, index, radius / 10, slots, sums)

    centres = 10.0 * np.indices(shape).reshape(3, -1).T
    inside = np.array([Ellipsoid.sphere(centre, radius).time_inside(paths, travel) for centre in centres])
    assert set(crossed) == set(np.flatnonzero(inside.any(axis=1))) and not slots.any()
    inside, sums = inside[crossed], sums[: len(crossed)]
    by_sensor = (weights * inside**2).reshape(len(crossed), -1, phases).sum(axis=2)
    exact = {
        Column.SCORE: -inside @ (weights * residual),
        Column.INFORMATION: by_sensor.sum(axis=1) - np.sum((inside * weights @ basis) ** 2, axis=1),
        Column.SENSORS: np.count_nonzero(by_sensor, axis=1),
        Column.BEST_SHARE: by_sensor.max(axis=1) / by_sensor.sum(axis=1),
    }
    for column, values in exact.items():
        assert sums[:, column] == pytest.approx(values, abs=1e-3)


@pytest.mark.parametrize("shown, cap", [(1.0, 1e6), (1.0, 1.5), (0.7, 1.5), (0.4, 1.5)])
def test_the_sums_are_pages_and_know_when_they_left_zero(shown, cap):
    """Page's sum is the running total of the log-likelihood ratios, less its lowest value so far."""
    rng, amounts, events = np.random.default_rng(0), np.array([0.5, -1.0], dtype="f4"), 30
    sums = np.zeros((events, 5, Column.COUNT), dtype="f4")
    sums[..., Column.SCORE], sums[..., Column.INFORMATION] = rng.normal(1, 4, (events, 5)), 4
    cusums, onsets, bodies = (
        np.zeros((5, 2), dtype="f4"),
        np.zeros((5, 2), dtype=np.int32),
        np.arange(5, dtype="i4"),
    )
    for event in range(events):
        best, where, largest = scan.accumulate(
            cusums,
            onsets,
            bodies,
            sums[event],
            amounts,
            np.full(event + 1, shown),
            event,
            2.0,
            0.5,
            (cap, 9.0, 6.0, 10.0),
        )
    gains = (shown * amounts * sums[..., [Column.SCORE]] - (max(shown, 0.5) * amounts) ** 2 * 4 / 2) / 2.0
    totals = np.cumsum(
        np.concatenate([np.zeros((1, 5, 2)), np.minimum(gains, cap * min(2 * shown, 1) ** 2)]), axis=0
    )
    exact = totals[-1] - totals.min(axis=0)
    assert cusums == pytest.approx(exact, abs=1e-4) and np.count_nonzero(exact) > 4
    assert np.array_equal(onsets[exact > 0], totals.argmin(axis=0)[exact > 0])
    assert best == pytest.approx(exact.max(axis=0), abs=1e-4) and list(where) == list(exact.argmax(axis=0))
    assert largest == pytest.approx(gains[-1].max(), abs=1e-4)


@pytest.mark.parametrize("gain, counted", [(1.0, 1.0), (9.0, 2.0), (27.0, 5.0), (500.0, 10.0)])
def test_an_event_counts_for_more_the_further_it_is_beyond_an_unusual_one(gain, counted):
    sums, cusums = np.zeros((1, Column.COUNT), dtype="f4"), np.zeros((1, 1), dtype="f4")
    sums[0, Column.SCORE], first = gain, np.zeros(1, dtype="i4")
    scan.accumulate(
        cusums,
        first[None].copy(),
        first,
        sums,
        np.ones(1, "f4"),
        np.ones(1),
        0,
        1.0,
        0.5,
        (2.0, 9.0, 6.0, 10.0),
    )
    assert cusums[0, 0] == pytest.approx(counted)
