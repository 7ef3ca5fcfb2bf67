"""What a pick table's headings and columns state is applied, or refused by name."""

import pytest

from stopewatch import StopewatchError
from stopewatch.files.text import FileError
from stopewatch.readers.picks import read_events, read_picks
from tests.readers.samples import PAIRS, PICKS, picks_of, read, reading, table, workbook

NAIVE = "%Y-%m-%d %H:%M:%S.%f"


def with_column(heading, cells):
    lines = table().splitlines()
    return "\n".join(f"{line},{cell}" for line, cell in zip(lines, [heading, *cells], strict=True))


def noted(text, **files):
    return list(read_events(text.encode(), own := reading(**files))), "\n".join(own.notes())


@pytest.mark.parametrize(
    ("heading", "spelling", "hours", "zone"),
    [
        ("Time (UTC+8)", NAIVE, 8, "UTC"),
        ("time GMT-03:30", NAIVE, -3.5, None),
        ("Time [+0545]", NAIVE, 5.75, None),
        ("Time (Australia/Perth)", NAIVE, 8, "UTC"),
        ("Time (AWST)", NAIVE, 8, "+08:00"),
        ("Time (Beijing)", NAIVE, 8, "+08:00"),
        ("UTC time", NAIVE, 0, "+08:00"),
        ("Local time", NAIVE, 8, "+08:00"),
        ("Time (mm/dd/yyyy hh:mm:ss)", "%m/%d/%Y %H:%M:%S.%f", 0, "UTC"),
        ("time,Time zone", NAIVE + ",-5", -5, "UTC"),
        ("time\n,,,UTC+2", NAIVE, 2, "UTC"),
    ],
)
def test_a_zone_or_an_order_that_the_file_states_counts_before_the_sites(heading, spelling, hours, zone):
    text = table(spelling, f"event,sensor,phase,{heading}", hours)
    for content in (text, workbook(line.split(",") for line in text.splitlines())):
        assert picks_of(read(content, time_zone=zone, date_order="dmy")[0]) == PICKS


def test_a_count_since_1970_may_be_in_milliseconds():
    rows = "".join(f"{name},{phase},{time.timestamp() * 1e3:.3f}\n" for name, phase, time in PICKS)
    assert picks_of(read("sensor,phase,time_ms\n" + rows)[0]) == PICKS


@pytest.mark.parametrize(
    ("heading", "cell", "files", "sigma"),
    [
        ("Error (µs)", 300, {}, 3e-4),
        ("uncertainty_msec", 2, {}, 2e-3),
        ("error_sec", 0.002, {}, 2e-3),
        ("sigma", -1, {}, None),
        ("weight", 0.25, {}, 4e-3),
        ("weight", 0, {"weights": "classes"}, 1e-3),
        ("weight", 3, {"weights": "classes"}, 8e-3),
        ("weight", 3, {"weights": "ignored"}, None),
    ],
)
def test_errors_and_weights_are_taken_in_their_own_terms(heading, cell, files, sigma):
    (event,) = read(with_column(heading, [cell] * 6), **files)
    assert [pick.sigma for pick in event.picks] == [pytest.approx(sigma)] * 6


@pytest.mark.parametrize(
    ("heading", "bad", "good"),
    [
        ("weight", 0, 1),
        ("Status", "Rejected", "accepted"),
        ("used", "FALSE", "TRUE"),
        ("is_outlier", 1, 0),
        ("flag", "bad", "ok"),
    ],
)
def test_a_row_that_is_marked_as_unused_is_left_out(heading, bad, good):
    (event,), notes = noted(with_column(heading, [bad, *[good] * 5]))
    assert picks_of(event) == PICKS[1:] and notes.startswith("left out: 1 pick(s)")


@pytest.mark.parametrize("nothing", ["-1", "-999.0", "0", "NaT", "1970-01-01T00:00:00Z"])
def test_a_number_that_stands_for_no_time_leaves_only_its_pick_out(nothing):
    rows = "".join(f"{name},{p},{nothing if name == 'G3' else s}\n" for name, p, s in PAIRS)
    (event,), notes = noted("sensor,p_time,s_time\n" + rows)
    assert picks_of(event) == PICKS[:-1]
    (event,), notes = noted(table() + f"e1,G2,S,{nothing}")
    assert picks_of(event) == PICKS and notes.startswith("left out: 1 ")


def test_what_is_not_used_or_not_understood_is_named():
    notes = noted(with_column("status,SNR,Location,Zone", ["odd,9,Stope 12,A"] * 6))[1]
    assert "'status' says 'odd'" in notes and "not used: 'SNR', 'Location', 'Zone'" in notes
    assert "title says UTC+8" in noted("Times in UTC+8\n" + table(NAIVE), time_zone="UTC")[1]


def test_a_blasts_axes_and_units_are_turned_as_a_sensors_are():
    heading = "Source X (northing),source_easting (km),Blast depth (ft)"
    (blast,) = read(with_column(heading, ["1,2,10"] * 6))
    assert (blast.source.x, blast.source.y, blast.source.z) == (2000, 1, -3.048)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_column("Error (samples)", [3] * 6), "'samples', which is not a unit"),
        (with_column("error_samples", [3] * 6), "'samples', which is not a unit"),
        (with_column("Uncertainty (%)", [3] * 6), "'%'"),
        (with_column("Energy (log J)", [3] * 6), "'log'"),
        (with_column("weight", [0, 1, 2, 0, 1, 4]), "files.weights"),
        (with_column("weight", [0, 0, 0, 0, 0, 1]), "files.weights"),
        (table(header="event,sensor,phase,Time (UTC+8)"), "says that it is UTC"),
        (table(NAIVE, "event,sensor,phase,Time (CET)"), "'CET'"),
        (table(NAIVE, "event,sensor,phase,Time (GPS)"), "'GPS'"),
        (table(NAIVE + ",-300", "event,sensor,phase,time,utc_offset"), "'300'"),
    ],
    ids=lambda value: value[:45].partition("\n")[0],
)
def test_what_cannot_be_applied_is_refused_by_name(text, cause):
    with pytest.raises(FileError, match=cause):
        read(text, time_zone="UTC")


def test_the_library_reads_a_file_and_warns_of_what_it_left_out(site, tmp_path):
    text = table(NAIVE, hours=8).replace("007", "S01").replace("G", "S0")
    (path := tmp_path / "picks.csv").write_text(text.replace(",S,", ",PmP,", 1))
    with pytest.warns(UserWarning, match=r"picks\.csv: left out: 1 pick.* 'PmP'"):
        (event,) = read_picks(str(path), site, time_zone="+08:00")
    assert (event.id, len(event.picks), picks_of(event)[0]) == ("e1", 5, ("S01", *PICKS[0][1:]))
    with pytest.raises(StopewatchError, match=r"picks\.csv: line 2, time: .* no time zone"):
        read_picks(path, site)
    with pytest.raises(StopewatchError, match="did you mean 'time_zone'"):
        read_picks(path, site, timezone="UTC")
