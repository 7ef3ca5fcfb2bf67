"""The event model, under generated input."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from stopewatch import Event, Monitor
from stopewatch.events import format_time, same_event
from stopewatch.exports.tables import csv_lines

times = st.datetimes(datetime(1901, 1, 1), datetime(2199, 1, 1), timezones=st.just(UTC))  # noqa: DTZ001
zones = st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
sensors = st.sampled_from([f"S{number:02d}" for number in range(1, 23)])
json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)


def picks(moments):
    pick = {"sensor": sensors, "phase": st.sampled_from("PS"), "time": moments}
    return st.lists(st.fixed_dictionaries(pick, optional={"sigma": st.floats(1e-7, 10)}), max_size=30)


@given(picks(times), zones, st.randoms())
def test_an_event_is_the_same_in_any_zone_and_order(given_picks, zone, rng):
    respelled = [pick | {"time": pick["time"].astimezone(zone).isoformat()} for pick in given_picks]
    rng.shuffle(respelled)
    event = Event(id="a", picks=given_picks)
    assert same_event(event, Event(id="a", picks=respelled))
    assert Event.model_validate_json(event.model_dump_json()) == event
    if respelled:
        respelled[0]["time"] = datetime.fromisoformat(respelled[0]["time"]) + timedelta(microseconds=1)
        assert not same_event(event, Event(id="a", picks=respelled))


@given(st.sampled_from(["sensor", "phase", "time", "sigma"]), json_values)
def test_any_value_is_kept_as_it_is_or_refused_by_name(key, value):
    pick = {"sensor": "S01", "phase": "P", "time": "2026-03-02T00:00:00Z", key: value}
    try:
        assert getattr(Event(id="a", picks=[pick]).picks[0], key) == value
    except ValidationError as error:
        assert error.errors()[0]["loc"] == ("picks", 0, key)


@pytest.mark.parametrize(
    "time", ["2026-03-02T00:00:00", "1772409600", 1772409600.5, "2026-03-02", "0001-01-01T00:00:00+01:00"]
)
def test_a_time_that_could_be_misread_is_refused(time):
    with pytest.raises(ValidationError, match=r"picks\.0\.time"):
        Event(id="a", picks=[{"sensor": "S01", "phase": "P", "time": time}])


@pytest.fixture(scope="module")
def monitor(site):
    return Monitor(site)


close = st.integers(0, 60_000).map(lambda n: datetime(2026, 1, 1, tzinfo=UTC) + timedelta(microseconds=n))
places = st.fixed_dictionaries(
    {"x": st.floats(1990, 2410), "y": st.floats(5000, 5320), "z": st.floats(-1400, -1040)},
    optional={"time": close},
)


@given(given_picks=picks(close) | picks(close | times), source=st.none() | places)
def test_any_valid_event_ends_with_a_location_or_a_reason(monitor, given_picks, source):
    (result,) = monitor.assimilate([{"id": str(len(monitor._seen)), "picks": given_picks, "source": source}])
    assert result.location if result.status == "assimilated" else result.reason
    assert len(result.picks) == len(given_picks)
    assert result.location is None or format_time(result.location.time)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"])
def test_no_formula_runs_in_an_export(text):
    _, row = csv.reader(io.StringIO("".join(csv_lines([[{"id": text, "magnitude": -1.5}]]))))
    assert row[0] == f"'{text}" and "-1.5" in row
