import gc
from contextlib import closing, suppress

import pytest

from stopewatch import StopewatchError
from stopewatch.record import events, rebuild, retention, tokens, twins
from stopewatch.record.folder import DataFolder
from stopewatch.settings.upkeep import RetentionSettings
from tests.record.records import SENSORS, START, send, settle


@pytest.fixture
def source(tmp_path):
    """Ten events, which came in the reverse of their order."""
    with (folder := DataFolder(tmp_path / "old", create=True)).writing() as db:
        for number in reversed(range(10)):
            send(db, f"e{number}", START + 100 * number, received=START + 10_000 - 100 * number)
        settle(db)
    return folder


def copied(source, since=None):
    """The ids that wait in the new folder, after one run of the copy."""
    target = rebuild.copy_events(source, source.path.with_name("new"), SENSORS, since)
    with closing(target._locks["service"]):
        rebuild.pause(source, target)
    return [item.id for item in events.waiting(target.db, 0, 100)], target


def test_events_before_since_and_those_with_no_picks_left_keep_their_results(source):
    twins.note(source.db, "e5", "e0")
    retention.tidy(source, RetentionSettings(picks_days=1.0), START + 86400 + 9150)
    waiting, target = copied(source, START + 600)
    assert waiting == ["e6", "e7", "e8"]
    for name in ("e0", "e5", "e9"):
        assert events.get(target.db, name) == events.get(source.db, name) | {"model_version": None}
    assert events.counts(target.db) == {"received": 10, "pending": 3, "assimilated": 7, "rejected": 0}
    with pytest.raises(StopewatchError, match="began from 2026-01-01T00:10"):
        copied(source, START)


def test_an_interrupted_copy_resumes_and_catches_up(source, monkeypatch):
    enter = rebuild._enter

    def interrupted(old, db, row, *more):
        if row["id"] == "e7":
            raise KeyboardInterrupt
        return enter(old, db, row, *more)

    monkeypatch.setattr(rebuild, "_AT_ONCE", 3)
    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(rebuild, "_enter", interrupted)
        copied(source)
    gc.collect()  # which ends its lock, as the end of its process would
    with pytest.raises(StopewatchError, match="lacks events"):
        rebuild.end(DataFolder(source.path.with_name("new")))
    send(source.db, "late", START + 50)
    send(source.db, "e1", START + 101, revise=True)
    waiting, target = copied(source)
    assert waiting == [f"e{number}" for number in (0, 2, 3, 4, 5, 6, 7, 8, 9)] + ["late", "e1"]

    settle(target.db)
    send(source.db, "last", START + 2000)
    tokens.create(source.db, "wall", ["read"], 0.0)
    assert copied(source)[0] == ["last"] and list(tokens.live(target.db)) == ["wall"]
    rebuild.end(target)
    with pytest.raises(StopewatchError, match="is no rebuild"):
        copied(source)


def test_a_folder_cannot_be_rebuilt_into_itself(source):
    with pytest.raises(StopewatchError, match="name a new folder"):
        rebuild.copy_events(source, source.path, SENSORS)
