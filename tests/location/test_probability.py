from datetime import timedelta

import numpy as np
import pytest

from stopewatch import Event
from stopewatch.location.octree import Options, ellipsoid, locate_fully
from stopewatch.traveltime.tables import Tables
from tests.location.straight_rays import SOURCE, site_with_sensors, straight

EXACT = {name: Options(name, model_error=0.0) for name in ("l2", "edt")}


def brute_force(points, places, speeds, times, model_error):
    """The L2 density with the origin time integrated out, from straight rays."""
    travel = np.linalg.norm(points[:, None] - places, axis=-1) / speeds
    weights = 1 / (1e-6 + (model_error * travel) ** 2)
    left = times - travel
    left -= np.average(left, axis=1, weights=weights, keepdims=True)
    logs = 0.5 * (np.log(weights).sum(axis=1) - np.log(weights.sum(axis=1)) - (weights * left**2).sum(axis=1))
    return np.exp(logs - logs.max())


@pytest.mark.parametrize("count, model_error, reach", [(40, 0.0, 12), (40, 0.05, 24), (6, 0.02, 150)])
def test_the_density_matches_a_brute_force_grid(site, tables, count, model_error, reach):
    event, *picks = straight(site, errors=np.random.default_rng(3).normal(0, 1e-3, 40))
    chosen = slice(None, None, 40 // count + (count < 40))
    found = locate_fully(Event(id="e", picks=event.picks[chosen]), tables, Options("l2", model_error))
    points = SOURCE + np.mgrid[-1:1:51j, -1:1:51j, -1:1:51j].reshape(3, -1).T * reach
    density = brute_force(points, *(column[chosen] for column in picks), model_error)
    covariance = np.cov(points.T, aweights=density, bias=True)
    width = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(found.expectation - np.average(points, axis=0, weights=density)) < 0.05 * width)
    assert np.abs(found.covariance - covariance).max() < 0.1 * covariance.max()
    assert found.volume == pytest.approx(density.sum() * (reach / 25) ** 3, rel=0.1)
    assert np.all(np.abs(found.best - points[density.argmax()]) < 0.7 * width)
    assert found.scatter.std(axis=0) == pytest.approx(width, rel=0.15) and not found.flags


@pytest.mark.parametrize("likelihood", ["l2", "edt"])
def test_on_clean_picks_the_ellipsoids_hold_the_truth_as_often_as_they_claim(site, tables, likelihood):
    rng, inside = np.random.default_rng(0), []
    for source in rng.uniform(40, 280, (250, 3)):
        found = locate_fully(
            straight(site, source, errors=rng.normal(0, 1e-3, 40))[0], tables, EXACT[likelihood]
        )
        shapes = [ellipsoid(found.covariance, confidence) for confidence in (0.68, 0.9)]
        inside.append(
            [np.sum((axes @ (source - found.expectation) / lengths) ** 2) <= 1 for lengths, axes in shapes]
        )
    assert np.all(np.abs(np.mean(inside, axis=0) - [0.68, 0.9]) < [0.08, 0.05])  # 2.7 standard errors


def test_edt_ignores_the_outliers_that_drag_l2(site, tables):
    errors = np.zeros(40)
    errors[:16:2] = 0.02
    event = straight(site, errors=errors)[0]
    robust, dragged = (locate_fully(event, tables, EXACT[name]) for name in ("edt", "l2"))
    assert np.linalg.norm(robust.best - SOURCE) < 1.5 and np.linalg.norm(dragged.best - SOURCE) > 5
    assert robust.residual[::2] == pytest.approx(errors[::2], abs=3e-4)


def test_a_shift_of_all_times_moves_only_the_origin(site, tables):
    event = straight(site, errors=np.random.default_rng(1).normal(0, 1e-3, 40))[0]
    later = Event(
        id="e",
        picks=[pick.model_copy(update={"time": pick.time + timedelta(days=400)}) for pick in event.picks],
    )
    first, second = (locate_fully(each, tables, Options()) for each in (event, later))
    assert np.array_equal(first.best, second.best) and second.time - first.time == 400 * 86400 * 10**6


def test_doubtful_solutions_are_flagged(site, tables):
    outside = straight(site, np.array([430.0, 100.0, 100.0]))[0]
    assert "on_boundary" in locate_fully(outside, tables, Options()).flags
    noise = straight(site, errors=np.random.default_rng(2).uniform(0, 0.2, 40))[0]
    assert "poor_fit" in locate_fully(noise, tables, Options()).flags
    sharp = Event(id="e", picks=[pick.model_copy(update={"sigma": 1e-7}) for pick in straight(site)[0].picks])
    assert "not_converged" in locate_fully(sharp, tables, EXACT["edt"]).flags
    assert "too few picks: 3" in locate_fully(Event(id="e", picks=outside.picks[:3]), tables, Options())


def test_a_flat_array_gives_two_modes_and_directions_choose_between_them(tmp_path):
    site, source = site_with_sensors(tmp_path, lambda x, y, _: (x, y, -1220)), np.array([153.0, 171.0, 90.0])
    tables, (event, places, _, _) = Tables.build(site.layout, site.velocity), straight(site, source, "P")
    mirrored = locate_fully(event, tables, Options())
    assert "several_modes" in mirrored.flags and 0.35 < np.mean(mirrored.scatter[:, 2] > 180) < 0.65

    east, north, up = (source - places).T
    azimuths, dips = (
        np.degrees(np.arctan2(east, north)) % 360,
        -np.degrees(np.arctan2(up, np.hypot(east, north))),
    )
    aimed = [
        pick.model_copy(update={"azimuth": a, "dip": d})
        for pick, a, d in zip(event.picks, azimuths, dips, strict=True)
    ]
    found = locate_fully(Event(id="e", picks=aimed[:3] + event.picks[3:]), tables, Options())
    assert not found.flags and found.best == pytest.approx(source, abs=3)
