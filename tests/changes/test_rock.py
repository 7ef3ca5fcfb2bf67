"""A change of the rock is found, stands while it lasts, and ends only by going back or by being accepted."""

from datetime import timedelta

import numpy as np
import pytest

from stopewatch import Monitor, StopewatchError, load_site
from stopewatch.changes import rock
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.simulation.rock import Change
from testkit.simulators import mining
from testkit.simulators.stopes import take
from tests.branches import Mine, place_of


@pytest.mark.parametrize("radius, amount", [(60, 0.1), (100, -0.05), (60, -0.3), (120, 0.2)])
def test_one_change_is_one_alert_in_its_place(mine, radius, amount):
    planted, onset = Change(mine.simulator.busiest_place(), radius, amount), mine.simulator.time
    mine.simulator.plant(planted)
    mine.run(150)
    (found,), region = mine.monitor.changes(), mine.state.rock_test.register.regions[0]
    assert mine.alerts == {found.number} and not mine.blamed
    assert np.linalg.norm(place_of(found) - planted.centre) < 30
    assert 0.5 < found.change / amount < 1.3 and abs(found.change) > 3 * found.change_std
    assert abs(found.onset - onset) < timedelta(hours=1) and len(region.sensors) > 3 and region.events


def test_a_change_is_followed_as_it_grows_and_goes(mine):
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.14))
    sizes = []
    for growth in (0.5, 1.0, 0.0):
        mine.simulator.growth = growth
        mine.run(100)
        sizes.append(sum(found.change for found in mine.monitor.changes()))
    assert sizes == pytest.approx([0.07, 0.14, 0], rel=0.25) and len(mine.alerts) == 1
    assert abs(mine.at("change_since_baseline", mine.simulator.busiest_place())) < 0.015


def test_a_change_stands_for_weeks_while_the_recent_change_fades(changed):
    (first,), place = changed.monitor.changes(), changed.simulator.busiest_place()
    assert changed.at("change", place) > 0.06
    changed.simulator.events_per_hour = 0.3
    changed.run(150)
    (found,) = changed.monitor.changes()
    assert (found.number, found.level) == (first.number, "alarm") and changed.alerts == {first.number}
    assert abs(changed.at("change", place)) < 0.03
    assert [found.change, changed.at("change_since_baseline", place)] == pytest.approx([0.12] * 2, rel=0.25)
    assert changed.monitor.field("change_since_baseline")[0, 0, 0] == 0


def test_a_ramp_over_two_weeks_is_found_although_the_filter_absorbs_it(mine):
    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 70, -0.08))
    mine.simulator.events_per_hour = 1.0
    for growth in np.linspace(0, 1, 33):
        mine.simulator.growth = float(growth)
        mine.run(10)
    (found,) = mine.monitor.changes()
    assert mine.alerts == {found.number} and not mine.blamed
    assert (
        found.change == pytest.approx(-0.08, rel=0.35)
        and np.linalg.norm(place_of(found) - planted.centre) < 30
    )
    assert abs(mine.at("change", planted.centre)) < 0.04


def test_two_bodies_of_opposite_signs_are_two_alerts(mine):
    centre = np.array(mine.simulator.busiest_place())
    planted = [Change(tuple(centre + np.array([65 * sign, 0, 0])), 55, 0.12 * sign) for sign in (-1, 1)]
    mine.simulator.plant(*planted)
    mine.run(150)
    found = sorted(mine.monitor.changes(), key=lambda each: each.change)
    assert [np.sign(each.change) for each in found] == [-1, 1] and not mine.blamed
    assert np.array([place_of(each) for each in found]) == pytest.approx(
        np.array([each.centre for each in planted]), abs=30
    )


@pytest.mark.parametrize("first, second", [(0.06, -0.25), (-0.06, 0.2)])
def test_a_change_of_the_other_sign_inside_a_standing_one_is_told(mine, first, second):
    _, core = planted = mining.reversal(mine.simulator.busiest_place(), first, second)
    mine.simulator.plant(*planted)
    for growth in ([1, 0], [1, 1]):
        mine.simulator.growth = growth
        mine.run(100)
    [inner] = [found for found in mine.monitor.changes() if found.change * second > 0]
    assert inner.level == "alarm"
    assert np.linalg.norm(place_of(inner) - core.centre) < 30


def test_vs_may_change_by_another_fraction_than_vp(mine):
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 80, -0.06, shear=2.0))
    mine.run(100)
    (found,) = mine.monitor.changes()
    assert found.vs_change / found.change == pytest.approx(2, rel=0.25)


def test_a_change_that_rays_no_longer_cross_is_not_observed_and_still_stands(changed):
    simulator, layout = changed.simulator, changed.site.layout
    (before,), body = changed.monitor.changes(), changed.state.rock_test.register.regions[0].ellipsoid
    simulator.time += timedelta(days=6)
    events = []
    while len(events) < 40:
        truth = simulator.next()
        if truth.source is not None:
            paths = np.linspace(layout.grid.to_local(truth.source), layout.sensors, 30)
            clear = np.array(layout.sensor_ids)[body.scaled_distance(paths).min(axis=0) > 1.3]
            if len(picks := [pick for pick in truth.event["picks"] if pick["sensor"] in clear]) >= 12:
                events.append(truth.event | {"picks": picks})
    changed.monitor.assimilate(events)
    (found,) = changed.monitor.changes()
    assert before.observed and not found.observed and found.message.endswith("It is no longer observed.")
    assert (found.level, found.change) == ("alarm", pytest.approx(before.change, rel=0.2))
    changed.run(30)
    assert [each.observed for each in changed.monitor.changes()] == [True]


def test_an_accepted_change_is_the_baseline_from_which_the_next_is_measured(changed):
    (first,) = changed.monitor.changes()
    changed.monitor.accept(first)
    assert not changed.monitor.changes() and not changed.monitor.field("change_since_baseline").any()
    with pytest.raises(StopewatchError, match="does not stand"):
        changed.monitor.accept(first)
    changed.run(80)
    assert changed.alerts == {first.number}
    changed.simulator.growth = 0.0
    changed.run(60)
    (back,) = changed.monitor.changes()
    assert back.number != first.number and back.change == pytest.approx(1 / 1.12 - 1, rel=0.3)


@pytest.mark.parametrize("seed", [4, 9])
def test_a_change_that_goes_on_just_after_its_acceptance_is_told_on_a_young_and_sparse_site(tmp_path, seed):
    extra = "[ensemble]\nmembers = 30\n"
    site = load_site(write_example_site(tmp_path, sensors=14, shape=(9, 9, 9), spacing=40.0, extra=extra))
    mine = Mine(Monitor(site), Simulator(site, seed=seed))
    mine.run(110)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.24))
    mine.simulator.growth = 0.5
    mine.run(60)
    (first,) = mine.monitor.changes()
    mine.monitor.accept(first)
    mine.simulator.growth, mine.simulator.clock_errors = 1.0, {"S05": 0.008}
    mine.run(70)
    (further,) = mine.monitor.changes()
    assert further.number != first.number and further.change > 0.05


@pytest.mark.parametrize("seed", [10, 15])
def test_a_rise_that_goes_back_is_no_fall_beside_it(mine, seed):
    mine.simulator._rng = np.random.default_rng(seed)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.14))
    for growth, events in ((0.5, 100), (1.0, 100), (0.0, 30)):
        mine.simulator.growth = growth
        mine.run(events)
    assert len(mine.alerts) == 1 and len(mine.state.rock_test.change.increments) > 2


def test_an_acceptance_can_be_undone(changed):
    (first,), field = changed.monitor.changes(), changed.monitor.field("change_since_baseline")
    changed.monitor.accept(first)
    changed.monitor._engine.reopen([first.number])
    assert changed.monitor.field("change_since_baseline") == pytest.approx(field, abs=1e-6)
    changed.run(20)
    assert [(found.number, found.level) for found in changed.monitor.changes()] == [(first.number, "alarm")]


def test_an_alarm_stands_when_a_sender_that_was_hours_ahead_is_mended(mine, monkeypatch):
    received = mine.simulator.time.timestamp() + 4 * 3600
    monkeypatch.setattr("stopewatch.monitor.time.time", lambda: received)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    for hours in (8, -8):
        mine.simulator.time += timedelta(hours=hours)
        mine.run(50)
        (found,) = mine.monitor.changes()
        assert found.change == pytest.approx(0.12, rel=0.25)
    assert mine.state.clock.now == pytest.approx(mine.simulator.time.timestamp(), abs=1)
    assert len(mine.alerts) == 1


def test_a_ramp_that_has_too_short_a_baseline_is_still_found_as_a_step(site):
    mine = Mine(Monitor(site), Simulator(site, seed=4))
    mine.run(40)
    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 70, 0.16))
    for growth in np.linspace(0.05, 1, 20):
        mine.simulator.growth = growth
        mine.run(10)
    (found,) = mine.monitor.changes()
    assert found.change > 0.05 and np.linalg.norm(place_of(found) - planted.centre) < 40


def test_late_events_do_not_lower_the_threshold(mine):
    before, now = mine.state.rock_test.threshold.values(mine.site), mine.simulator.time
    for _ in range(10):  # One event in three is late, so that some block begins with one.
        mine.simulator.time = now - timedelta(days=5)
        mine.monitor.assimilate(take(mine.simulator, 1))
        mine.simulator.time = now
        mine.monitor.assimilate(take(mine.simulator, 2))
        now = mine.simulator.time
    assert mine.state.rock_test.threshold.values(mine.site) == pytest.approx(before, rel=0.02)


def test_late_events_from_before_a_change_do_not_undo_it(mine):
    late = take(mine.simulator, 100)
    mine.simulator.time += timedelta(hours=2)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    mine.run(60)
    (before,), results = mine.monitor.changes(), mine.monitor.assimilate(late)
    assert any(pick.disposition == "predates_change" for result in results for pick in result.picks)
    assert [found.change for found in mine.monitor.changes()] == [pytest.approx(before.change, rel=0.2)]


@pytest.mark.parametrize("hours", [8, -8, 100])
def test_one_misdated_event_neither_prevents_an_alarm_nor_clears_it(mine, hours):
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    for _ in range(2):
        mine.simulator.time += timedelta(hours=hours)
        misdated = take(mine.simulator, 1)
        mine.simulator.time -= timedelta(hours=hours)
        mine.monitor.assimilate(misdated)
        mine.run(50)
        (found,) = mine.monitor.changes()
        assert (found.level, found.change) == ("alarm", pytest.approx(0.12, rel=0.25))
    assert mine.state.clock.now == pytest.approx(mine.simulator.time.timestamp(), abs=1)


def test_a_backlog_that_holds_a_change_loses_no_pick_to_it(mine):
    events = take(mine.simulator, 10)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    results = mine.monitor.assimilate(events + take(mine.simulator, 50))
    assert len(mine.monitor.changes()) == 1
    assert "predates_change" not in {pick.disposition for result in results for pick in result.picks}


def test_detectable_is_small_where_rays_pass_and_decays_without_them(mine):
    place = mine.simulator.busiest_place()
    mine.simulator.time += timedelta(hours=6)  # rock is observed only against picks older than `recent_hours`
    mine.run(180)  # those hours' events
    assert mine.at("detectable", place) < 0.06 and mine.monitor.field("detectable")[0, 0, 0] > 0.5
    mine.simulator.time += timedelta(days=3)
    mine.monitor.assimilate(take(mine.simulator, 3))  # it takes three to move the clock
    assert mine.at("detectable", place) > 0.1


def test_a_change_is_not_learnt_as_heterogeneity_before_it_is_detected(mine, monkeypatch):
    monkeypatch.setattr(rock, "FEWEST_EVENTS", 10**6)  # so that it stays in the residuals
    terms = mine.state.rock_test.station_terms
    before = terms.relative_sills
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, -0.3))
    mine.run(10)
    assert np.all(terms.relative_sills < 2 * before)


def test_a_grown_sites_sills_move_by_a_few_percent_an_event_however_little_is_known_of_them(
    mine, monkeypatch
):
    monkeypatch.setattr(rock, "FEWEST_EVENTS", 10**6)
    sills = mine.state.rock_test.station_terms.sills
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 120, -0.3))
    moves = []
    for event in take(mine.simulator, 15):
        before, sills.information[:] = sills.values.copy(), 0
        mine.monitor.assimilate([event])
        moves.append(np.abs(sills.values - before).max())
    assert 0.03 < max(moves) < 0.07
