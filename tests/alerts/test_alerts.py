"""The life cycle and the history, on a real record."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from stopewatch.grid import Lattice
from stopewatch.model import Model
from stopewatch.record import alerts, changes, models, notices
from stopewatch.record.alerts import Finding, WrongState
from stopewatch.record.folder import DataFolder


class LifeCycle(RuleBasedStateMachine):
    """One condition and one operator, beside a plain model of what the operator must see."""

    def __init__(self):
        super().__init__()
        self.scratch = tempfile.TemporaryDirectory()
        self.db = DataFolder(Path(self.scratch.name), create=True).db
        self.db.execute("BEGIN")
        self.now, self.level, self.last_level = 1.0, None, None
        self.owed, self.shelf = False, None  # an acknowledgement is owed; the end of a shelving

    def teardown(self):
        self.db.close()
        self.scratch.cleanup()

    def standing(self):
        rows = alerts.open_alerts(self.db)
        assert len(rows) <= 1
        return rows[0] if rows else None

    @rule(level=st.sampled_from([None, "caution", "alarm"]))
    def condition(self, level):
        found = [Finding("backlog", "", level, "m")] if level else []
        alerts.reconcile(self.db, ("backlog",), found, self.now)
        if (self.last_level, level) == ("caution", "alarm"):
            self.owed, self.shelf = True, None
        elif level and not self.level:
            self.owed = True
        self.level, self.last_level = level, level or self.last_level

    @rule()
    def acknowledge(self):
        if (row := self.standing()) and self.shelf:
            with pytest.raises(WrongState):
                alerts.acknowledge(self.db, row, "operator", None, self.now)
        elif row:
            alerts.acknowledge(self.db, row, "operator", None, self.now)
            self.owed = False

    @rule(span=st.integers(1, 5))
    def shelve(self, span):
        if row := self.standing():
            self.shelf = self.now + span
            alerts.shelve(self.db, row, "operator", "known", self.shelf, self.now)

    @rule(span=st.integers(1, 4))
    def time_passes(self, span):
        self.now += span
        alerts.expire_shelves(self.db, self.now)
        if self.shelf and self.shelf <= self.now:
            self.shelf, self.owed = None, bool(self.level)

    @invariant()
    def the_state_is_what_the_operator_expects(self):
        states = {
            (True, True): "unacknowledged",
            (True, False): "acknowledged",
            (False, True): "cleared_unacknowledged",
        }
        expected, row = (
            "shelved" if self.shelf else states.get((bool(self.level), self.owed)),
            self.standing(),
        )
        assert (row and row["state"]) == expected
        if row:
            assert (bool(row["active"]), row["level"]) == (bool(self.level), self.last_level)
            assert notices.of_alert(self.db, row["id"], 0, 999)[-1].body["data"]["state"] == expected


TestLifeCycle = LifeCycle.TestCase
TestLifeCycle.settings = settings(max_examples=40, stateful_step_count=40)


def test_history_is_hourly_and_thins_with_age(tmp_path):
    folder, flat = DataFolder(tmp_path, create=True), np.zeros(8, "f4")
    with folder.writing() as db:
        for step in range(2 * 24 * 30):
            models.publish(
                db, Model(Lattice(1.0, (2, 2, 2)), flat, flat, flat + step, flat, flat), step, 1800.0 * step
            )
    hours = np.array([snapshot.time for snapshot in models.history(db)]) / 3600
    gaps, ages = np.diff(hours), hours[-1] - hours[:-1]
    assert set(gaps[ages <= 72]) == {1} and set(gaps[(ages > 80) & (ages < 330)]) == {6}
    assert set(gaps[ages > 370]) == {24} and hours[0] == 0.5
    assert models.load(db, models.find(db, 3600 * 700.75)).change[0] == 1401
    assert models.find(db, 0.0) is None


def test_a_message_that_is_refused_holds_up_no_other_alerts(tmp_path):
    db = DataFolder(tmp_path, create=True).db
    alerts.reconcile(
        db, ("silent_sensor",), [Finding("silent_sensor", name, "caution", name) for name in "ab"], 1.0
    )
    notices.post(db, ["hook"])
    first, second = notices.due(db, "hook", 2.0)
    notices.failed(db, "hook", first, "it answered 400", 2.0)
    assert notices.due(db, "hook", 2.5) == [second] and notices.due(db, "hook", 3.0) == [first, second]
    assert notices.undelivered(db, "hook") == (2, 1.0, "it answered 400")


def notice_types(db, row):
    return [notice.body["type"] for notice in notices.of_alert(db, row["id"], 0, 99)]


def test_receivers_are_told_when_a_change_is_no_longer_observed_and_when_it_is_again(tmp_path):
    db = DataFolder(tmp_path, create=True).db
    for observed in (True, True, False, False, True):
        found = Finding("velocity_change", "1", "alarm", "m", {"observed": observed}, 0.1)
        alerts.reconcile(db, ("velocity_change",), [found], 1.0)
    (row,) = alerts.open_alerts(db)
    assert notice_types(db, row) == ["alert.raised", "alert.updated", "alert.updated"] and row["active"]


def test_only_a_change_that_stands_can_be_accepted_and_nobody_is_told_that_it_cleared(tmp_path):
    db = DataFolder(tmp_path, create=True).db
    found = [Finding("velocity_change", number, "alarm", "m") for number in "12"]
    alerts.reconcile(db, ("velocity_change",), found, 1.0)
    alerts.reconcile(db, ("velocity_change",), found[:1], 2.0)
    stands, gone = sorted(alerts.open_alerts(db), key=lambda row: row["subject"])
    with pytest.raises(WrongState, match="gone back"):
        changes.accept(db, gone, "an engineer", "Expected.", 3.0)
    alerts.shelve(db, stands, "operator", "Known.", 9.0, 3.0)
    for _ in range(2):
        changes.accept(db, alerts.find(db, stands["id"]), "an engineer", "Expected.", 4.0)
    alerts.expire_shelves(db, 10.0)
    assert notice_types(db, stands) == ["alert.raised", "alert.shelved", "alert.accepted"]
    assert changes.accepted_at(db, None) == [1]
