"""Each way in which the test for change declares nothing, although a body has evidence."""

import numpy as np
import pytest

from stopewatch import Event, Monitor, load_site
from stopewatch.changes.bodies import Body
from stopewatch.changes.threshold import CALIBRATED, FEWEST, Threshold
from stopewatch.changes.tracks import Step, Track
from stopewatch.location.observation import observe
from stopewatch.simulation.picks import Simulator
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take
from tests.branches import Mine
from tests.mines import small_site


def verdicts(mine, count):
    """Give events to the test of the rock alone, so that no sensor is barred first. Returns its verdicts."""
    test, model, seen = mine.state.rock_test, mine.monitor._filter.model, []
    for event in take(mine.simulator, count):
        found, test.verdict = observe(Event(**event), mine.monitor._tables), None
        if found.rays:
            test.add(mine.site, found, found.hypocentre.seconds, model, np.ones(len(found.rays.pick), bool))
        seen += [test.verdict] * bool(test.verdict)
    return seen


def neighbours(mine, count):
    """The sensors that are nearest to the outermost one."""
    layout = mine.site.layout
    outermost = layout.sensors[
        np.argmax(np.linalg.norm(layout.sensors - layout.sensors.mean(axis=0), axis=1))
    ]
    return [
        layout.sensor_ids[n] for n in np.argsort(np.linalg.norm(layout.sensors - outermost, axis=1))[:count]
    ]


def test_unchanged_rock_comes_to_no_verdict_and_a_real_change_to_that_of_rock(mine):
    assert verdicts(mine, 40) == []
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    assert "rock" in verdicts(mine, 30) and mine.state.rock_test.declared == 1


def test_a_sum_that_the_picks_do_not_bear_out_is_too_weak_and_is_dropped(mine):
    scan = mine.state.rock_test.scan
    scan.cusums[:, -2] += 100
    assert set(verdicts(mine, 20)) == {"too_weak"}
    assert scan.cusums.max() < 50 and not mine.state.rock_test.declared


def test_a_body_that_one_sensor_shows_is_undecided_and_then_goes_against_that_sensor(mine):
    mine.simulator.clock_errors = dict.fromkeys(neighbours(mine, 1), 0.003)
    seen = verdicts(mine, 100)
    assert seen[0] == "undecided" and "few_sensors" in seen and not mine.state.rock_test.declared


def test_a_body_that_one_clock_explains_better_goes_against_that_clock(mine):
    mine.simulator.clock_errors = dict.fromkeys(neighbours(mine, 4), 0.003)
    assert "one_clock" in verdicts(mine, 60) and not mine.state.rock_test.declared


def test_a_slight_body_among_the_rays_of_a_great_one_is_overshadowed(changed):
    test = changed.state.rock_test
    (great,) = test.tracks
    steps = [Step(great.onset_seconds, 0.03, settled=True)]
    within, apart = (Body.sphere(great.body.centre + np.array([shift, 0, 0]), 35.0) for shift in (10, -140))
    test.tracks += [Track(2, 1, within, steps), Track(3, 1, apart, steps)]
    test._describe(changed.site)
    assert [track.overshadowed for track in test.tracks] == [False, True, False]
    changed.monitor._review()
    assert [found.number for found in changed.monitor.changes()] == [1, 3]


def test_with_too_little_past_nothing_is_tested_and_nothing_reads_as_observed(site):
    mine = Mine(Monitor(site), Simulator(site, seed=4))
    mine.run(20)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.15))
    mine.run(10)
    assert 0 < mine.state.rock_test.threshold.events < FEWEST
    assert not mine.alerts and mine.state.rock_test.verdict is None
    assert mine.monitor.field("detectable") == pytest.approx(1)


def test_with_the_test_switched_off_nothing_is_declared_and_nothing_reads_as_observed(mine, tmp_path):
    mine.monitor._filter.site = load_site(small_site(tmp_path, "[filter]\ntest = false\n"))
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    mine.run(40)
    assert not mine.alerts and mine.monitor.field("detectable") == pytest.approx(1)


def test_the_threshold_is_raised_while_the_past_is_short_and_follows_the_stated_rate(site, tmp_path):
    def needed(site, events=CALIBRATED):
        threshold = Threshold.start(1, events)
        threshold.firsts, threshold.seconds = np.array([0, 1000]), np.array([0, 86400.0])
        return threshold.values(site)[0], threshold.medians[0], threshold.scales[0]

    assert needed(site, FEWEST)[0] > needed(site, 100)[0] > needed(site)[0] == needed(site, 10**4)[0]
    for rate in (1.0, 50.0):
        level, median, scale = needed(load_site(small_site(tmp_path, f"[alerts]\nfalse_per_year = {rate}\n")))
        passes = -np.expm1(-np.log(2) * np.exp((median - level) / scale))  # a block's chance, by Gumbel's law
        assert passes * 100 * 365.25 == pytest.approx(rate, rel=0.01)
    assert needed(load_site(small_site(tmp_path, "[filter]\nthreshold = 17.0\n")), FEWEST)[0] == 17
