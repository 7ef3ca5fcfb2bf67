"""A long table is read a quicker way, which must give what the careful way does."""

import numpy as np
import pytest

from service.console.waveform_files import read_catalogue
from stopewatch.files.columns import has_places, read_any_text, read_table
from stopewatch.files.text import FileError
from stopewatch.readers.rules import Rules
from stopewatch.settings.files import FileSettings

PLACES = np.arange(18_000).reshape(-1, 3) + 0.25


def long_table(path, delimiter, change=lambda lines: lines):
    rows = [delimiter.join(map(str, [*place, "ore"])) for place in PLACES.tolist()]
    path.write_text("\n".join(change([delimiter.join(["x", "y", "RL", "rock"]), *rows])))
    return read_table(path, has_places)


@pytest.mark.parametrize(
    ("delimiter", "change", "quick"),
    [
        (",", lambda lines: lines, True),
        (" ", lambda lines: lines, True),
        (";", lambda lines: [line.replace(".", ",") for line in lines], True),
        (",", lambda lines: [*lines, "1,2,3,Total"], False),
        (",", lambda lines: [*lines[:9], lines[0], ",,,", *lines[9:]], False),
        (",", lambda lines: [lines[0], "m,m,m,-", *lines[1:]], False),
    ],
)
def test_a_long_table_gives_the_same_columns_however_it_is_saved(tmp_path, delimiter, change, quick):
    table = long_table(tmp_path / "t", delimiter, change)
    assert bool(table.sheet.plain_lines) == quick and table.texts(3) == ["ore"] * len(PLACES)
    np.testing.assert_array_equal(table.places("down"), PLACES * [1, 1, -1])


def test_a_decimal_comma_deep_in_a_long_table_is_found(tmp_path):
    with pytest.raises(FileError, match="line 6002: the cells do not match"):
        long_table(tmp_path / "t", ",", lambda lines: [*lines, "1,5,2,3,ore"]).places("up")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_text_whose_checksum_is_stored_keeps_its_line_ends(tmp_path, encoding):
    (tmp_path / "log").write_bytes("45° N\r\n1\r".encode(encoding))
    assert read_any_text(tmp_path / "log") == "45° N\r\n1\r"


def test_a_catalogue_is_read_by_its_headings_less_its_rejected_rows(tmp_path):
    rows = "a,rejected,,,,\nb,located,1970-01-02 08:00:01.5,1,2,3\nc,Rejected,1970-01-03 00:00:00,4,5,6"
    (tmp_path / "c.csv").write_text(f"id,status,Time (UTC+8),Northing,Easting,RL\n{rows}")
    rules = Rules(files=FileSettings(), sensors={}, pick_sigma=0.001, z="down")
    times, places = read_catalogue(tmp_path / "c.csv", rules)[:2]
    assert (times.tolist(), places.tolist()) == ([86401.5], [[2, 1, -3]])
