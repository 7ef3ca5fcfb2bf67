"""A site that has outgrown its limits, which are shrunk here so that it does so within minutes of mining."""

import numpy as np
import pytest

from stopewatch import Monitor
from stopewatch.changes import bins, history, threshold
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.rock import RockTest
from stopewatch.changes.scan import Candidate
from stopewatch.simulation.picks import DIRTY, Simulator
from stopewatch.simulation.rock import Change
from tests.branches import Mine, place_of


def test_past_its_calibration_eviction_and_merging_a_site_stays_quiet_and_finds_a_change(site, monkeypatch):
    for module, name, value in (
        (threshold, "CALIBRATED_EVENTS", 150),
        (history, "HISTORY_EVENTS", 80),
        (bins, "MOST_BINS", 160),
    ):
        monkeypatch.setattr(module, name, value)
    mine = Mine(Monitor(site), Simulator(site, seed=4, dirt=DIRTY))
    mine.run(350)
    test = mine.state.rock_test
    pooled = test.station_terms.bins
    assert not mine.alerts
    assert test.threshold.events > 150
    assert test.history.dropped_events > 200
    assert len(pooled.events) == 160
    assert pooled.events.sum() == test.threshold.events
    picks = test.history.since().picks
    assert pooled.events[picks.bins[:, :-1][picks.kriging_weights != 0]].all()

    mine.simulator.plant(planted := Change(mine.simulator.busiest_place(), 70, 0.1))
    mine.run(120)  # Its onset leaves the history.
    (found,) = mine.monitor.changes()
    assert mine.alerts == {found.number}
    assert found.change == pytest.approx(0.1, rel=0.3)
    assert np.linalg.norm(place_of(found) - planted.centre) < 30


def test_a_change_has_as_much_evidence_when_the_history_has_dropped_its_oldest_events(mine, monkeypatch):
    """An old anomaly must not be modelled as a step at the oldest event that is held."""
    monkeypatch.setattr(RockTest, "_test", lambda *_, **__: [])
    place, onset = mine.simulator.busiest_place(), mine.state.rock_test.threshold.events
    candidate = Candidate(0, Ellipsoid.sphere(mine.site.layout.grid.to_local(place), 70), 1, onset)
    mine.simulator.plant(Change(place, 70, 0.05))
    statistics = []
    for held, own in ((2000, mine.branch()), (160, mine)):
        monkeypatch.setattr(history, "HISTORY_EVENTS", held)
        own.run(70)
        statistics.append(own.state.rock_test._evaluate(own.site, candidate, 20).statistic)
    assert statistics[1] > 0.85 * statistics[0] > 10


def test_a_surveyed_source_is_not_merged_with_the_events_beside_it(monkeypatch):
    monkeypatch.setattr(bins, "MOST_BINS", 64)
    pooled, places = bins.SourceBins.empty(2), np.random.default_rng(0).uniform(0, 1000, (64, 3))
    places[1] = places[0] + 1
    for number, place in enumerate(places):
        joined = pooled.bin_for(place, number == 0, 1.0)
        pooled.join(joined, place, slice(None), np.zeros(2), np.ones(2), -1)
    numbers = pooled.merge(0)
    assert pooled.events[0] == 1
    assert np.flatnonzero(numbers == 0).tolist() == [0]
    assert not pooled.is_full
    assert pooled.events[numbers].all()
