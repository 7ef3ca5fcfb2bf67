"""Faulty sensors, each named by its fault and never taken for the rock."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from stopewatch import Monitor, load_site
from stopewatch.changes.model_residuals import ModelResiduals, ResidualSeries
from stopewatch.changes.sensor_faults import SensorFit
from stopewatch.changes.sensors import SensorTest
from stopewatch.enkf.ensemble import DELAYS
from stopewatch.simulation.picks import DIRTY, Simulator
from testkit.simulators.stopes import take
from tests.branches import Mine
from tests.mines import small_site


@pytest.mark.parametrize("offset", [0.003, -0.25])
def test_a_clock_that_jumps_is_named_barred_and_let_back(mine, offset):
    mine.simulator.clock_errors = {"S05": offset}
    results = mine.run(80)
    assert mine.faults()["S05"]["fault"] == "clock_offset"
    assert mine.faults()["S05"]["offset"] == pytest.approx(offset, abs=6e-4)
    assert any(pick.disposition == "barred_sensor" for result in results for pick in result.picks)
    mine.simulator.clock_errors = {}
    mine.run(50)
    assert not mine.faults() and mine.blamed == {"S05"} and not mine.alerts


def test_a_drifting_clock_is_named_with_its_rate(mine):
    start = mine.simulator.time
    for _ in range(25):
        mine.simulator.clock_errors = {"S05": 0.001 * (mine.simulator.time - start) / timedelta(hours=1)}
        mine.run(10)
    assert mine.faults()["S05"]["fault"] == "clock_drift"
    assert mine.faults()["S05"]["drift"] == pytest.approx(0.001, rel=0.3)
    assert mine.blamed == {"S05"} and not mine.alerts


@pytest.mark.parametrize("offset", [0.0015, 0.0025, -0.004])
def test_two_sensors_on_one_bad_clock_are_no_change_in_the_rock(mine, offset):
    layout = mine.site.layout
    apart = np.linalg.norm(layout.sensors[:, None] - layout.sensors, axis=-1) + 1e9 * np.eye(
        len(layout.sensors)
    )
    pair = {layout.sensor_ids[number] for number in np.unravel_index(apart.argmin(), apart.shape)}
    before = {name: mine.state.ensemble.delays(layout.sensor_ids.index(name)).mean() for name in pair}
    mine.simulator.clock_errors = dict.fromkeys(pair, offset)
    mine.run(100)
    assert mine.blamed <= pair and not mine.alerts
    if abs(offset) > 0.003:
        assert mine.blamed == pair
    for name in pair - mine.blamed:
        terms = mine.state.ensemble.delays(layout.sensor_ids.index(name))
        if offset > 0.002:  # a delay that is found and is slight goes into the station terms
            assert terms == pytest.approx(offset, abs=7e-4)
        else:  # one that is too small to be found goes there only slowly, and mostly into the rock
            assert terms.mean() > before[name] + offset / 50


def test_a_wrong_survey_is_named_with_its_shift(mine):
    layout = mine.site.layout
    number = np.argmin(np.linalg.norm(layout.sensors - mine.simulator.clusters.mean(axis=0), axis=1))
    mine.simulator.move_sensors({layout.sensor_ids[number]: layout.sensors[number] + [20, -15, 12]})
    mine.run(120)
    (fault,) = mine.faults().values()
    assert (fault["sensor"], fault["fault"]) == (layout.sensor_ids[number], "position") and not mine.alerts
    assert fault["shift"] == pytest.approx([20, -15, 12], abs=5)


@pytest.mark.parametrize(
    "seed, sensor, shift",
    [
        (30, 2, [16, -21, -5]),
        pytest.param(
            33,
            17,
            [-16, 17, 1],
            marks=pytest.mark.xfail(reason="it is late from every cluster, as a sensor in slow ground is"),
        ),
    ],
)
def test_a_survey_wrong_from_the_start_is_not_excused_as_a_steady_delay(site, seed, sensor, shift):
    simulator, name = Simulator(site, seed=seed, dirt=DIRTY), site.layout.sensor_ids[sensor]
    simulator.move_sensors({name: site.layout.sensors[sensor] + shift})
    mine = Mine(Monitor(site), simulator)
    mine.run(100)
    assert mine.blamed == {name} and not mine.state.sensor_test.absorbed.any() and not mine.alerts


@pytest.mark.parametrize("metres, named", [(7, False), (16, True)])
def test_a_shift_is_named_only_if_the_grid_resolves_it(tmp_path, metres, named):
    site = load_site(small_site(tmp_path, sigma=0.0003))
    mine = Mine(Monitor(site), Simulator(site, seed=4))
    mine.monitor.assimilate(take(mine.simulator, 200))
    layout = site.layout
    number = np.argmin(np.linalg.norm(layout.sensors - mine.simulator.clusters.mean(axis=0), axis=1))
    shift = metres * np.array([2, -2, 1]) / 3
    mine.simulator.move_sensors({layout.sensor_ids[number]: layout.sensors[number] + shift})
    mine.run(80)
    assert mine.blamed == ({layout.sensor_ids[number]} if named else set())


def test_swapped_sensors_name_each_other(mine):
    sensors = mine.site.layout.sensors
    mine.simulator.move_sensors({"S02": sensors[8], "S09": sensors[1]})
    mine.run(100)
    assert {name: fault.get("swapped_with") for name, fault in mine.faults().items()} == {
        "S02": "S09",
        "S09": "S02",
    }
    assert not mine.alerts


def test_a_sensor_whose_phases_are_exchanged_is_named(mine):
    def exchanged(event):
        for pick in event["picks"]:
            if pick["sensor"] == "S04":
                pick["phase"] = "PS"[pick["phase"] == "P"]
        return event

    mine.run(80, exchanged)
    assert {name: fault["fault"] for name, fault in mine.faults().items()} == {"S04": "phase_mislabelled"}


def test_a_burst_of_mispicks_is_neither(mine):
    mine.simulator.dirt = replace(DIRTY, mispicks=0.25, false_triggers=0.3)
    mine.run(150)
    assert not mine.alerts and not mine.blamed


def test_a_steady_delay_is_a_station_term(site):
    simulator = Simulator(site, seed=6, clock_errors={"S05": 0.001})
    mine = Mine(Monitor(site), simulator)
    mine.run(300)
    terms = mine.state.ensemble.terms[DELAYS:].reshape(-1, 2)
    assert terms[4] == pytest.approx([0.001, 0.001], abs=5e-4) and terms.mean(axis=1).argmax() == 4
    assert not mine.alerts and not mine.blamed


def test_a_sensor_whose_picks_are_mostly_wild_is_called_noisy_and_no_cause_is_made_up(mine):
    rng, events = np.random.default_rng(0), []
    for _ in range(80):
        mine.simulator.clock_errors = {"S07": rng.normal(0, 0.02) * (rng.random() < 0.8)}
        events.append(mine.simulator.next().event)
    mine.monitor.assimilate(events)
    (fault,) = mine.monitor.faults()
    assert (fault.sensor, fault.fault) == ("S07", "noisy") and "erratic" in fault.message
    assert not mine.monitor.changes()


def test_a_clock_that_creeps_slowly_enough_for_the_filter_to_follow_is_still_named(mine, monkeypatch):
    monkeypatch.setattr(SensorTest, "find_fault", lambda *_: None)  # as when the filter has taken it all up
    for step in range(40):
        mine.simulator.clock_errors = {"S02": 0.00015 * step}
        mine.run(10)
        if mine.blamed:
            break
    assert mine.blamed == {"S02"} and not mine.alerts
    mine.run(40)
    assert mine.faults()["S02"]["offset"] == pytest.approx(mine.simulator.clock_errors["S02"], rel=0.4)
    mine.simulator.clock_errors = {}
    mine.run(40)
    assert not mine.faults()


@pytest.mark.parametrize("delay, blamed", [(0.008, set()), (0.05, {"S05"}), (-0.015, {"S05"})])
def test_a_sensor_that_has_always_been_as_late_as_slow_ground_can_make_it_has_a_term(site, delay, blamed):
    """Its S waves are delayed by more than its P waves. Rays take about 30 ms for P."""

    def late(event):
        for pick in event["picks"]:
            seconds = delay * (pick["sensor"] == "S05") * (1.7 if pick["phase"] == "S" else 1)
            pick["time"] = datetime.fromisoformat(pick["time"]) + timedelta(seconds=seconds)
        return event

    mine = Mine(Monitor(site), Simulator(site, seed=6))
    mine.run(50, late)
    assert mine.blamed == blamed and not mine.alerts
    if not blamed:
        assert not mine.state.sensor_test.excluded
        assert mine.state.ensemble.delays(4) == pytest.approx([delay, 1.7 * delay], rel=0.15)


@pytest.mark.parametrize("metres, kind", [(150.0, "position"), (5500.0, "noisy")])
def test_a_sensor_is_not_said_to_be_further_from_its_place_than_a_survey_could_put_it(metres, kind):
    rng, sensors, events = np.random.default_rng(0), 30_000 * np.eye(4, 3), []
    for source in rng.normal(0, 20_000, (40, 3)):
        ranges = np.linalg.norm([sensors[0] - source, sensors[0] + [0, metres, 0] - source], axis=1)
        late, sigma = np.diff(ranges) / 5000, np.full(1, 0.002)
        events.append(
            ModelResiduals(
                seconds=3600.0 * len(events),
                sensor=np.zeros(1, int),
                phase=np.zeros(1, int),
                travel=ranges[:1] / 5000,
                paths=np.array([[source, sensors[0]]]),
                jacobian=np.ones((1, 4)),
                residual=late,
                sigma=sigma,
                left_out_residual=late,
                left_out_sigma=sigma,
            )
        )
    assert SensorFit(ResidualSeries(events), 0, sensors).diagnose()[0].kind == kind
