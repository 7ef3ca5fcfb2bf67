"""The hourly summaries of events."""

from stopewatch.record import hours, twins
from stopewatch.record.folder import DataFolder
from tests.record.records import START, send, settle


def test_a_twin_is_neither_counted_nor_drawn(tmp_path):
    with DataFolder(tmp_path / "data", create=True).writing() as db:
        for number, name in enumerate(["first", "twin", "other"]):
            send(db, name, START + 10 + number)
        twins.note(db, "twin", "first")
        settle(db)
        summary = hours._summarise(db, START, START + 3600)
        assert summary.located == len(hours.places(db, summary, 10)) == 2
