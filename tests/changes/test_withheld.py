"""Each term that can withhold a detection does so, and lets a real change through."""

from dataclasses import replace

import numpy as np
import pytest

from stopewatch import Event, Monitor, load_site
from stopewatch.changes import clocks, known, nuisance, statistic
from stopewatch.changes.constants import CALIBRATED_EVENTS, FEWEST_EVENTS, GUMBEL_MEDIAN, GUMBEL_SCALE
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Onset
from stopewatch.changes.scan import Candidate
from stopewatch.changes.threshold import Threshold
from stopewatch.engine.local_tables import locate_in
from stopewatch.mine.site import Excavation
from stopewatch.simulation.picks import Simulator
from stopewatch.simulation.rock import Change
from testkit.simulators.stopes import take
from tests.branches import Mine, place_of
from tests.mines import small_site


def alone(mine, count):
    """Give events to the test of the rock alone, so that no sensor is barred first.

    Returns its detections.
    """
    test, model, found = mine.state.rock_test, mine.monitor._engine.model, []
    for event in take(mine.simulator, count):
        each = locate_in(mine.monitor._tables.current, Event(**event))
        if each.rays:
            found += test.add(
                mine.site, each, each.hypocentre.seconds, model, np.ones(len(each.rays.pick), bool)
            )
    return found


def suspected(mine):
    return {mine.site.layout.sensor_ids[step.sensor] for step in mine.state.rock_test.clock_steps}


def neighbours(mine, count):
    """The sensors that are nearest to the outermost one."""
    layout = mine.site.layout
    outermost = layout.sensors[
        np.argmax(np.linalg.norm(layout.sensors - layout.sensors.mean(axis=0), axis=1))
    ]
    return [
        layout.sensor_ids[n] for n in np.argsort(np.linalg.norm(layout.sensors - outermost, axis=1))[:count]
    ]


def test_a_sum_that_the_picks_do_not_bear_out_is_dropped_and_holds_up_no_change(mine):
    scan = mine.state.rock_test.scan
    scan.cusums[:, -2] += 100
    assert alone(mine, 20) == []
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    assert alone(mine, 30)
    assert [region.sign for region in mine.state.rock_test.register.regions] == [1]


@pytest.mark.parametrize("sensors, events", [(1, 100), (4, 60)])
def test_a_step_that_one_clock_explains_better_goes_against_that_clock(mine, sensors, events):
    mine.simulator.clock_errors = dict.fromkeys(group := neighbours(mine, sensors), 0.003)
    assert alone(mine, events) == []
    assert suspected(mine) == set(group)


def test_a_change_is_found_while_a_clock_is_out(mine):
    mine.simulator.clock_errors = dict.fromkeys(faulty := neighbours(mine, 1), 0.003)
    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 70, 0.12))
    mine.run(60)
    (found,) = mine.monitor.changes()
    assert np.linalg.norm(place_of(found) - planted.centre) < 30
    assert mine.blamed == set(faulty)


def test_a_change_a_third_as_large_is_found_beside_one_that_came_with_it(mine):
    centre, apart = np.array(mine.simulator.busiest_place()), np.array([70, 0, 0])
    slight = Change(tuple(centre + apart), 55, 0.08)
    mine.simulator.plant(Change(tuple(centre - apart), 55, -0.25), slight)
    mine.run(100)
    (rise,) = [found for found in mine.monitor.changes() if found.change > 0]
    assert np.linalg.norm(place_of(rise) - slight.centre) < 30


def test_with_too_little_past_nothing_is_tested_and_nothing_reads_as_observed(site):
    mine = Mine(Monitor(site), Simulator(site, seed=4))
    mine.run(20)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.15))
    mine.run(10)
    assert 0 < mine.state.rock_test.threshold.events < FEWEST_EVENTS
    assert not mine.state.rock_test.change.increments
    assert mine.monitor.field("detectable") == pytest.approx(1)


def test_with_the_test_switched_off_nothing_is_declared_and_nothing_reads_as_observed(mine, tmp_path):
    mine.monitor._engine.site = load_site(small_site(tmp_path, "[filter]\ntest = false\n"))
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    mine.run(40)
    assert not mine.alerts and mine.monitor.field("detectable") == pytest.approx(1)


def test_the_threshold_is_raised_while_the_past_is_short_and_follows_the_stated_rate(site, tmp_path):
    def needed(site, events=CALIBRATED_EVENTS):
        threshold = Threshold.start(1, events)
        threshold.firsts, threshold.seconds = np.array([0, 1000]), np.array([0, 86400.0])
        return threshold.values(site)[0], GUMBEL_MEDIAN, GUMBEL_SCALE

    assert needed(site, FEWEST_EVENTS)[0] > needed(site, 100)[0] > needed(site)[0] == needed(site, 10**4)[0]
    for rate in (1.0, 50.0):
        level, median, scale = needed(load_site(small_site(tmp_path, f"[alerts]\nfalse_per_year = {rate}\n")))
        passes = -np.expm1(-np.log(2) * np.exp((median - level) / scale))  # a block's chance, by Gumbel's law
        assert passes * 100 * 365.25 == pytest.approx(rate, rel=0.01)
    assert needed(load_site(small_site(tmp_path, "[filter]\nthreshold = 17.0\n")), FEWEST_EVENTS)[0] == 17


@pytest.mark.parametrize("factor", [1.0, 1.6])
def test_the_threshold_is_the_quantile_of_the_statistic_that_decides_and_not_of_the_scan(site, factor):
    """The scan's sums are twice the statistic, which is drawn from a known Gumbel law."""
    rng, threshold = np.random.default_rng(0), Threshold.start(1)
    mode, body = GUMBEL_MEDIAN + GUMBEL_SCALE * np.log(np.log(2)), Ellipsoid.sphere(np.zeros(3), 50.0)
    for event, drawn in enumerate(np.repeat(factor * rng.gumbel(mode, GUMBEL_SCALE, 400), 10)):
        threshold.note(
            [Candidate(2 * drawn, body, 0.04, event)], 120.0 * event, lambda candidate: candidate.evidence / 2
        )
    blocks_a_year = 3 * 24 * 365.25
    exact = factor * (mode - GUMBEL_SCALE * np.log(-np.log1p(-1 / blocks_a_year)))
    assert threshold.values(site)[0] == pytest.approx(exact, rel=0.04)


def test_a_low_statistic_is_sampled_less_often_and_the_threshold_still_follows_when_it_rises(site):
    threshold, body, sampled = Threshold.start(1), Ellipsoid.sphere(np.zeros(3), 50.0), []
    for event in range(2400):
        value = 5.0 if event < 1200 else 20.0
        candidates = [Candidate(25.0, body, 0.04, event)]
        threshold.note(
            candidates, 120.0 * event, lambda _, at=event, value=value: sampled.append(at) or value
        )
        if event == 1199:
            assert len(sampled) == pytest.approx(1200 / 20 / 3, abs=3) and threshold.factors[0] == 1
    assert sum(at >= 1800 for at in sampled) == 600 / 20
    assert threshold.factors[0] == pytest.approx(20 / GUMBEL_MEDIAN)


@pytest.mark.parametrize("sensors, offset", [(3, 0.003), (3, 0.004), (4, -0.005), (6, 0.005)])
def test_neighbouring_sensors_on_one_bad_clock_are_named_and_change_no_rock(mine, sensors, offset):
    mine.simulator.clock_errors = dict.fromkeys(group := neighbours(mine, sensors), offset)
    mine.run(70)
    assert not mine.alerts and mine.blamed == set(group)
    assert np.abs(mine.monitor.field("change")).max() < 0.012


@pytest.mark.parametrize("seed, offset", [(39, -0.0022), (52, -0.0044)])
def test_a_clock_is_not_taken_for_rock_although_it_moves_the_sources(mine, seed, offset):
    layout, mine.simulator._rng = mine.site.layout, np.random.default_rng(seed)
    group = np.argsort(np.linalg.norm(layout.sensors - layout.sensors[0], axis=1))[:6]
    mine.simulator.clock_errors = {layout.sensor_ids[n]: offset for n in group}
    mine.run(40)
    assert not mine.alerts and mine.state.sensor_test.excluded


def test_a_clock_that_steps_at_its_own_time_adds_little_to_a_slight_change_and_hides_no_large_one(
    mine, monkeypatch
):
    test, site = mine.state.rock_test, mine.site
    body = Ellipsoid.sphere(
        site.layout.sensors[0] + (mine.simulator.clusters[0] - site.layout.sensors[0]) / 8, 50
    )
    window, candidate = test.history.last(80), Candidate(0, body, 1, test.threshold.events - 80)
    change = window.regressor(body.delays(window.picks.paths, window.picks.travel, window.phase))
    clock = window.regressor(-1.0 * (window.sensor == 0) * window.by_pick(np.arange(80) >= 65))
    change, clock = (each / np.sqrt(window.picks.weights @ each**2) for each in (change, clock))
    noise = window.picks.residual.copy()

    def statistic_of(change_in_errors):
        window.picks.residual[:] = noise + change_in_errors * change + 6 * clock
        return test._evaluate(site, candidate, 20).statistic

    slight, large = statistic_of(5), statistic_of(12)
    monkeypatch.setattr(clocks, "likeliest_clock_onset", lambda *_: Onset(float(window.seconds[0])))
    assert slight < 0.6 * statistic_of(5)
    assert large > 0.9 * statistic_of(12) > 25


def test_an_error_of_a_known_change_is_no_new_change_and_the_same_delays_from_a_later_onset_are(
    risen, monkeypatch
):
    mine = risen.branch()
    test, site = mine.state.rock_test, mine.site
    body = Ellipsoid.sphere(site.layout.grid.to_local(mine.simulator.busiest_place()), 70.0)
    age = test.history.age_at(test.change.increments[0].onset.seconds)
    window = test.history.last(age)
    unit, noise = (
        body.delays(window.picks.paths, window.picks.travel, window.phase),
        window.picks.residual.copy(),
    )

    def statistic_of(events):
        """The delays of the newest events have a signal-to-noise ratio of nine."""
        signal = window.regressor(unit * window.by_pick(np.arange(age) >= age - events))
        window.picks.residual[:] = noise + 9 * signal / np.sqrt(window.picks.weights @ signal**2)
        return test._evaluate(site, Candidate(0, body, 1, test.threshold.events - events), 20).statistic

    with_it, later = statistic_of(age), statistic_of(age // 3)
    monkeypatch.setattr(known, "LARGEST_SIGNAL", 1e6)
    assert with_it < 20 < min(later, statistic_of(age))


def test_a_group_is_found_whose_best_single_sensor_is_not_in_it():
    """Columns 0 to 3 are late together. Column 4 is sound, but most like their sum."""
    columns = np.eye(12, 7)
    columns[:5, 4] = 0.1
    late = 10 * columns[:, :4].sum(axis=1)
    scores, informations = late @ columns, columns.T @ columns
    assert np.argmax(scores**2 / np.diag(informations)) == 4
    assert clocks._likeliest_group(scores, informations)[1] == [0, 1, 2, 3]


def test_a_shared_step_that_the_model_does_not_show_bars_nobody(mine):
    """New rays through old rock can move neighbours together against the reference."""
    test = mine.state.sensor_test
    step = clocks.ClockStep(
        sensor=3, onset_seconds=test.history[-100].seconds, events=100, seconds=3e-3, scatter=1e-3
    )
    assert not test.exclude_for_step(step, shared=True) and not test.excluded
    assert test.exclude_for_step(step, shared=False) and [fault.sensor for fault in test.confirmed] == [3]


def from_around(mine, place, count):
    """Events within 70 m of a local place, and no others."""
    mine.simulator.clusters, grid, events = np.array([place], dtype=float), mine.site.layout.grid, []
    while len(events) < count:
        each = mine.simulator.next()
        events += [each.event] * bool(np.linalg.norm(grid.to_local(each.source) - place) < 70)
    return events


def test_a_dyke_that_the_sources_move_into_is_static_and_a_change_there_afterwards_is_not(
    tmp_path, monkeypatch
):
    site = load_site(small_site(tmp_path, sigma=0.0005))
    mine = Mine(Monitor(site), Simulator(site, seed=4))
    mine.simulator.plant(Change((2320.0, 5160.0, -1220.0), 60.0, -0.12))  # there from the first event
    mine.monitor.assimilate(from_around(mine, (110, 160, 180), 250))
    later, credulous = from_around(mine, (290, 160, 180), 80), mine.branch()
    mine.monitor.assimilate(later)
    assert not mine.state.rock_test.change.increments
    mine.simulator.growth = 2.0
    mine.monitor.assimilate(from_around(mine, (290, 160, 180), 80))
    assert [np.sign(found.change) for found in mine.monitor.changes()] == [-1]

    for name in ("STATIC_SCALE", "STATIC_STD"):
        monkeypatch.setattr(nuisance, name, 1e-6)
    marginal = nuisance.Marginal
    monkeypatch.setattr(nuisance, "Marginal", lambda window, terms, *rest: marginal(window, terms[:1], *rest))
    credulous.monitor.assimilate(later)
    assert credulous.state.rock_test.change.increments


def test_events_that_disagree_about_a_change_need_more_evidence(mine):
    test = mine.state.rock_test
    window = test.history.last(200)
    body = Ellipsoid.sphere(mine.site.layout.grid.to_local(mine.simulator.busiest_place()), 70.0)
    signature = window.regressor(0.05 * body.delays(window.picks.paths, window.picks.travel, window.phase))
    agreeing, differing = (
        statistic.between_events(
            window,
            signature,
            window.picks.residual + window.by_pick(amounts) * signature,
            test.scan.overdispersion,
        )
        for amounts in (np.ones(200), np.resize([3.0, -1.0], 200))  # the same on average
    )
    assert agreeing < 1.3
    assert differing > 3


def test_new_caution_levels_keep_the_calibration_of_the_nearest_sizes():
    threshold = Threshold.start(3, CALIBRATED_EVENTS)
    threshold.factors, threshold.maxima = np.array([2.0, 1.5, 1.0]), np.array([[18.0, 13.0, 9.0]])
    threshold.change_sizes(np.array([0.02, 0.04, 0.08]), np.array([0.0125, 0.025, 0.05, 0.1]))
    assert threshold.factors.tolist() == [2.0, 2.0, 1.5, 1.0]
    assert threshold.maxima.tolist() == [[18.0, 18.0, 13.0, 9.0]]


def test_a_shared_clock_must_be_beaten_by_the_same_margin_at_a_lower_threshold(mine):
    """A further step of a region is tested at a lower threshold."""
    mine.simulator.clock_errors = dict.fromkeys(neighbours(mine, 4), 0.003)
    test = mine.state.rock_test
    alone(mine, 12)
    candidate = max(test.threshold.best, key=lambda each: each.evidence)
    high, low = (test._evaluate(mine.site, candidate, threshold) for threshold in (60.0, 36.0))
    assert high.clock
    assert 0 < low.statistic < high.statistic
    assert low.statistic < 36


@pytest.mark.parametrize("metres, radius, amount, told", [(0, 40, 0.2, False), (85, 55, 0.1, True)])
def test_a_rise_in_a_void_is_an_error_of_its_outline_and_one_beside_it_is_not(
    mine, metres, radius, amount, told
):
    centre, layout = np.array(mine.simulator.busiest_place()), mine.site.layout
    middle = layout.grid.to_local(centre + np.array([metres, 0, 0]))
    mine.simulator.plant(Change(tuple(centre), radius, amount))
    no_void = mine.branch()
    mine.site = replace(
        mine.site, layout=replace(layout, excavations=[Excavation(0.0, middle - 30, middle + 30)])
    )
    assert alone(no_void, 60)
    assert bool(alone(mine, 60)) == told


@pytest.mark.parametrize("beyond", [0.0, -0.12])
def test_cracked_walls_start_no_region_and_a_fall_beyond_them_at_the_same_time_does(mine, beyond):
    layout, void = mine.site.layout, np.array(mine.simulator.busiest_place())
    middle, far = layout.grid.to_local(void), void + np.array([110, 20, 0])
    mine.simulator.plant(Change(tuple(void), 50, -0.2), Change(tuple(far), 50, beyond))
    excavations = [Excavation(mine.simulator.time.timestamp(), middle - 25, middle + 25)]
    mine.site = replace(mine.site, layout=replace(layout, excavations=excavations))
    assert alone(mine, 150)
    test = mine.state.rock_test
    falls = [each for each in test.register.regions if each.amount < -0.02]
    assert test.change.expected.min() < -0.08
    apart = [np.linalg.norm(layout.grid.to_mine(each.ellipsoid.centre) - far) for each in falls]
    assert min(apart) < 50 if beyond else not apart


def test_an_error_of_an_outline_does_not_draw_the_alert_away_from_a_rise_beside_the_void(mine):
    pillar, layout = np.array(mine.simulator.busiest_place()), mine.site.layout
    void = pillar + np.array([70, 0, 0])
    middle = layout.grid.to_local(void)
    mine.simulator.plant(Change(tuple(pillar), 55, 0.08), Change(tuple(void), 25, 0.4))
    excavations = [Excavation(0.0, middle - 25, middle + 25)]
    mine.site = replace(
        mine.site, layout=replace(layout, excavations=excavations), solid_nodes=layout.grid.near(middle, 25)
    )
    assert alone(mine, 120)
    (region,) = mine.state.rock_test.register.regions
    assert np.linalg.norm(layout.grid.to_mine(region.ellipsoid.centre) - pillar) < 30
    assert region.amount == pytest.approx(0.08, rel=0.4)
