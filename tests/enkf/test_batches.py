"""Steps of several batches, in which the test for change runs beside the filter."""

import copy

import numpy as np
import pytest

from stopewatch import Event
from stopewatch.engine import batches, step
from stopewatch.engine.overlap import Overlap
from stopewatch.engine.step import Engine
from stopewatch.enkf import filter as enkf
from stopewatch.location.observation import observe
from stopewatch.record.packing import pack
from stopewatch.simulation.rock import Change
from testkit.simulators.stopes import take


@pytest.fixture
def located(mine, tables, monkeypatch):
    """Events that follow a change of the rock, at a site that is batched as a large one is."""
    monkeypatch.setattr(batches, "is_costly", lambda site: True)
    mine.simulator.plant(Change(mine.simulator.busiest_place(), 70, 0.12))
    return [observe(Event(**event), tables) for event in take(mine.simulator, 80)]


def test_the_overlap_changes_no_bit_even_when_a_change_is_detected(mine, located, monkeypatch):
    assert len(batches.batches(mine.site, [len(each.dispositions) for each in located])) > 2
    threaded, in_turn = (Engine(mine.site, copy.deepcopy(mine.state)) for _ in range(2))
    results = threaded.step(located, [np.inf] * len(located))
    monkeypatch.setattr(step, "Overlap", lambda threaded: Overlap(threaded=False))
    assert in_turn.step(located, [np.inf] * len(located)) == results
    assert pack(in_turn.state) == pack(threaded.state)
    assert [result.id for result in results] == [each.id for each in located]
    assert threaded.state.rock_test.register.regions


@pytest.mark.parametrize("sensors", [["S05"], ["S03", "S07"]])
def test_a_clock_that_steps_within_a_step_is_excluded_and_changes_no_rock(mine, tables, monkeypatch, sensors):
    monkeypatch.setattr(batches, "is_costly", lambda site: True)
    mine.simulator.clock_errors = dict.fromkeys(sensors, 0.008)
    located = [observe(Event(**event), tables) for event in take(mine.simulator, 80)]
    engine = Engine(mine.site, mine.state)
    results = engine.step(located, [np.inf] * len(located))
    assert sorted(mine.site.layout.sensor_ids[n] for n in mine.state.sensor_test.excluded) == sensors
    assert not mine.state.rock_test.register.regions and not mine.state.rock_test.clock_steps
    assert any(pick.disposition == "barred_sensor" for result in results[-10:] for pick in result.picks)


def test_a_failure_on_the_thread_of_the_analysis_fails_the_step(mine, located, monkeypatch):
    monkeypatch.setattr(enkf, "analyse", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Engine(mine.site, mine.state).step(located, [np.inf] * len(located))


@pytest.mark.parametrize("events, gap, size", [(5, 1, 5), (200, 1, 90), (9000, 1, 180), (9000, 100, 30)])
def test_a_step_is_limited_by_the_events_so_far_and_to_an_hour(mine, monkeypatch, events, gap, size):
    monkeypatch.setattr(batches, "is_costly", lambda site: True)
    mine.state.events, mine.state.clock.recent = events, [gap * n for n in range(31)]
    assert batches.step_size(mine.state, mine.site, [60] * 500) == size
