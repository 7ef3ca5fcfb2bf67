"""Changed rock and faulty sensors, each told from the other."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.detection import forked
from benchmarks.false_alerts import alerting
from stopewatch import Monitor, load_site
from stopewatch.alerts.rock import sensor_fault
from stopewatch.changes import kernels
from stopewatch.enkf.ensemble import LEVELS
from stopewatch.model import CHANGE
from stopewatch.simulation.picks import DIRTY, Simulator
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take
from tests.mines import small_site


@pytest.fixture(scope="module")
def learnt(site):
    simulator, monitor = Simulator(site, seed=4, dirt=DIRTY), Monitor(site)
    monitor.assimilate(take(simulator, 300))
    return monitor, simulator


class Mine:
    """A fork of a monitor and its simulator, which remembers every alert on the way."""

    def __init__(self, monitor, simulator):
        self.monitor, self.simulator = forked(monitor, simulator)
        self.state, self.site = self.monitor._filter.state, simulator.site
        self.alerts, self.blamed = set(), set()

    def run(self, count, each=lambda event: event):
        for _ in range(count // 10):
            results = self.monitor.assimilate(map(each, take(self.simulator, 10)))
            self.alerts |= alerting(self.monitor)
            self.blamed |= set(self.faults())
        return results

    def faults(self):
        findings = [sensor_fault(fault, self.site) for fault in self.state.watch.named]
        return {finding.subject: finding.details for finding in findings}


@pytest.fixture
def mine(learnt):
    return Mine(*learnt)


def test_time_inside_a_sphere_is_its_chord():
    paths = np.linspace([0, 30, 0], [200, 30, 0], 9, dtype="f4")[None]
    inside = kernels.time_inside(paths, np.array([0.04]), np.array([90.0, 0, 0]), 50.0)
    assert inside == pytest.approx(0.04 * 80 / 200)


@pytest.mark.parametrize("radius, amount", [(60, 0.1), (100, -0.05), (60, -0.3), (120, 0.2)])
def test_one_change_is_one_alert_in_its_place(mine, radius, amount):
    change, onset = Change(mine.simulator.busiest_place(), radius, amount), mine.simulator.time.timestamp()
    mine.simulator.plant(change)
    mine.run(150)
    (track,) = mine.state.tracker.tracks
    assert mine.alerts == {track.number} and not mine.blamed
    assert np.linalg.norm(mine.site.layout.grid.to_mine(track.centre) - change.centre) < 30
    assert 0.35 < track.change / amount < 1.3 and abs(track.change) > 3 * track.std
    assert track.onset == pytest.approx(onset, abs=3600) and len(track.sensors) > 3 and track.events


def test_a_change_is_followed_as_it_grows_and_goes(mine):
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.14))
    sizes = []
    for growth in (0.5, 1.0, 0.0):
        mine.simulator.growth = growth
        mine.run(120)
        sizes.append(
            sum(track.change for track in mine.state.tracker.tracks if track.number in alerting(mine.monitor))
        )
    assert sizes[1] > 1.4 * sizes[0] > 0.03 and sizes[2] == 0 and len(mine.alerts) == 1


def test_late_events_from_before_a_change_do_not_undo_it(mine):
    late = take(mine.simulator, 100)
    mine.simulator.time += timedelta(hours=2)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    mine.run(60)
    before = mine.state.tracker.tracks[0].change
    results = mine.monitor.assimilate(late)
    assert any(pick.disposition == "predates_change" for result in results for pick in result.picks)
    assert mine.state.tracker.tracks[0].change > 0.8 * before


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
    mine.simulator.clock_errors = dict.fromkeys(pair, offset)
    mine.run(100)
    assert mine.blamed <= pair and not mine.alerts
    assert mine.blamed == pair or abs(offset) < 0.003  # a slight delay goes into the station terms


def test_a_wrong_survey_is_named_with_its_shift(mine):
    layout = mine.site.layout
    number = np.argmin(np.linalg.norm(layout.sensors - mine.simulator.clusters.mean(axis=0), axis=1))
    mine.simulator.move_sensors({layout.sensor_ids[number]: layout.sensors[number] + [20, -15, 12]})
    mine.run(120)
    (fault,) = mine.faults().values()
    assert (fault["sensor"], fault["fault"]) == (layout.sensor_ids[number], "position") and not mine.alerts
    assert fault["shift"] == pytest.approx([20, -15, 12], abs=5)


@pytest.mark.parametrize("seed, sensor, shift", [(30, 2, [16, -21, -5]), (33, 17, [-16, 17, 1])])
def test_a_survey_wrong_from_the_start_is_not_excused_as_a_steady_delay(site, seed, sensor, shift):
    simulator, name = Simulator(site, seed=seed, dirt=DIRTY), site.layout.sensor_ids[sensor]
    simulator.move_sensors({name: site.layout.sensors[sensor] + shift})
    mine = Mine(Monitor(site), simulator)
    mine.run(100)
    assert mine.blamed == {name} and not mine.state.watch.excused.any() and not mine.alerts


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
    terms = mine.state.ensemble.terms[LEVELS:].reshape(-1, 2)
    assert terms[4] == pytest.approx([0.001, 0.001], abs=5e-4) and terms.mean(axis=1).argmax() == 4
    assert not mine.alerts and not mine.blamed


@pytest.mark.parametrize("picks, rock", [(4.0, 1.0), (0.3, 3.0), (0.3, 0.3)])
def test_misstated_errors_are_learnt_and_raise_nothing(site, picks, rock):
    mine = Mine(Monitor(site), Simulator(site, seed=7, pick_scale=picks, prior_scale=rock, dirt=DIRTY))
    mine.run(300)
    assert mine.state.scales.picks == pytest.approx([picks, picks], rel=0.4)
    assert picks > 1 or 0.5 < mine.state.scales.prior / rock < 1.6  # through such noise the rock barely shows
    assert not mine.alerts and not mine.blamed


def test_pick_errors_that_are_twenty_times_too_small_do_not_derail_the_filter(site, tmp_path):
    mine = Mine(Monitor(load_site(small_site(tmp_path, sigma=0.00005, std=0.05))), Simulator(site, seed=9))
    mine.run(300)
    assert mine.state.scales.picks == pytest.approx([20, 20], rel=0.3)
    assert np.abs(mine.monitor.field("vp") / 5800 - 1).max() < 0.2 and not mine.alerts and not mine.blamed


def test_a_badly_wrong_vs_is_learnt_and_blames_nobody(site, tmp_path):
    path = small_site(tmp_path)
    path.write_text(path.read_text().replace("vs = 3350.0", "vs = 3000.0"))
    mine = Mine(Monitor(load_site(path)), Simulator(site, seed=8))
    mine.run(200)
    assert np.median(mine.monitor.field("vs")) == pytest.approx(3350, rel=0.04)
    assert not mine.alerts and not mine.blamed


def test_detectable_is_small_where_rays_pass_and_decays_without_them(mine):
    grid = mine.site.layout.grid
    busy = tuple(np.rint(grid.to_local(mine.simulator.busiest_place()) / grid.spacing).astype(int))
    before = mine.monitor.field("detectable")
    assert before[busy] < 0.06 and before[0, 0, 0] > 0.5
    mine.simulator.time += timedelta(days=3)
    mine.monitor.assimilate(take(mine.simulator, 1))
    assert mine.monitor.field("detectable")[busy] > 0.1


@pytest.mark.parametrize(("sigmas", "doubted", "tracks"), [(5, [], 1), (5, [3], 0), (8, [3], 1)])
def test_a_slow_change_beside_a_doubted_sensor_needs_more_evidence(mine, sigmas, doubted, tracks):
    rock = mine.state.ensemble.rock
    rock.mean[CHANGE] = 0
    rock.mean[CHANGE, rock.lattice.near(mine.site.layout.sensors[3], 45)] = 0.03
    std = np.full(rock.lattice.size, 0.03 / sigmas)
    assert len(mine.state.tracker.follow(rock, std, mine.site, 0.0, doubted)) == tracks
