"""Every waveform format gives the same samples at the same times, and a bad file says why."""

import io
import struct
import tracemalloc

import numpy as np
import obspy
import pytest
import segyio

from stopewatch import SiteError, load_site
from stopewatch.files.text import FileError
from stopewatch.readers.rules import Reading, Rules
from stopewatch.readers.waveforms import (
    as_miniseed,
    forget_samples,
    matches_in,
    notes_of,
    own_spans,
    spans_in,
)
from stopewatch.settings.files import FileSettings
from stopewatch.simulation.noise import START, write_miniseed
from stopewatch.waveforms.archive import Archive
from tests.mines import small_site

SAMPLES = np.random.default_rng(0).integers(-5000, 5000, (2, 4000)).astype(np.float32)


def reading(**files):
    settings = FileSettings(aliases={"1": "A", "2": "B"}, **files)
    return Reading(Rules(files=settings, sensors={"A": (0, 0, 0), "B": (1, 0, 0)}, pick_sigma=0.001))


def trace(station, samples, channel="GPZ", rate=2000.0, start=START):
    header = {"station": station, "channel": channel, "sampling_rate": rate}
    return obspy.Trace(samples, header | {"starttime": obspy.UTCDateTime(start)})


def miniseed(folder):
    traces = [trace("A", SAMPLES[0]), trace("B", -SAMPLES[1], "GPE"), trace("B", SAMPLES[1])]
    obspy.Stream([*traces, trace("C", SAMPLES[0])]).write(folder / "f", "MSEED", reclen=512)
    return [folder / "f"]


def sac(folder):
    for name, own, order in zip("AB", SAMPLES, "<>", strict=True):
        trace(name, own).write(str(folder / name), "SAC", byteorder=order)
    return [folder / "A", folder / "B"]


def segy(folder):
    """By segyio, in IBM floats and local time."""
    spec = segyio.spec()
    spec.format, spec.tracecount, spec.samples = 1, 2, np.arange(4000) * 0.5
    with segyio.create(folder / "f", spec) as file:
        for number, own in enumerate(SAMPLES):
            file.header[number], file.trace[number] = {13: number + 1, 157: 2026, 159: 61, 161: 8}, own.copy()
    return [folder / "f"]


def seg2(folder, tags=("ACQUISITION_DATE 02/MAR/2026", "ACQUISITION_TIME 08:00:00"), interval="0.0005"):
    def strings(*texts, size=96):
        packed = b"".join(struct.pack("<H", len(text) + 3) + text.encode() + b"\0" for text in texts)
        return packed.ljust(size, b"\0")

    head = struct.pack("<4HB2sB2s18x", 0x3A55, 1, 8, 2, 1, b"\0", 1, b"\n") + struct.pack("<2I", 240, 16368)
    traces = [
        struct.pack("<2H2IB19x", 0x4422, 128, 16000, 4000, 4)
        + strings(f"CHANNEL_NUMBER {number}", f"SAMPLE_INTERVAL {interval}", "DESCALING_FACTOR 0.5")
        + (2 * own).tobytes()
        for number, own in enumerate(SAMPLES, 1)
    ]
    (folder / "f").write_bytes(head + strings(*tags, size=200) + b"".join(traces))
    return [folder / "f"]


@pytest.mark.parametrize("write", [miniseed, sac, segy, seg2])
def test_a_format_gives_its_samples_on_time_from_a_file_and_through_an_upload(write, tmp_path):
    paths, own = write(tmp_path), reading(time_zone="+08:00")
    spans = Archive(span for path in paths for span in spans_in(path, own)).spans
    given = [span for path in paths for span in spans_in(path.read_bytes(), own)]
    pieces = [(span, part) for span in spans for part in ((0, 1001), (1001, 4000))]
    sent = [spans_in(as_miniseed(span, *part), own, span.sensor)[0] for span, part in pieces]
    for found in (spans, given, sent):
        strips = Archive(found).cut(START - 1, 4, "AB").strips
        assert [(strip.rate, strip.offset) for strip in strips] == [(2000, 0)] * 2
        for strip, samples in zip(strips, SAMPLES, strict=True):
            np.testing.assert_array_equal(strip.samples, np.pad(samples, 2000, constant_values=np.nan))
    assert ("('C')" in "".join(notes_of(own))) == (write is miniseed)


@pytest.mark.parametrize("write", [miniseed, sac, segy, seg2])
def test_a_damaged_file_is_refused_or_read_and_never_crashes(write, tmp_path):
    whole, rng = write(tmp_path)[0].read_bytes(), np.random.default_rng(0)

    def read(data):
        return [span.load(0, span.count) for span in spans_in(data, reading(time_zone="UTC"))]

    if write is miniseed:
        assert len(spans_in(whole[:-300], own := reading())) == 3 and "cut short" in notes_of(own)[0]
    else:
        with pytest.raises(FileError, match="cut short"):
            read(whole[:-300])
    refused = 0
    for _ in range(60):
        data = np.frombuffer(whole, np.uint8).copy()
        data[rng.integers(0, 3840 if write is segy else 640, 40)] = rng.integers(0, 256, 40)
        try:
            read(data.tobytes())
        except FileError:
            refused += 1
    assert refused


@pytest.mark.parametrize("write", [segy, seg2])
def test_a_time_zone_is_never_guessed(write, tmp_path):
    with pytest.raises(FileError, match=r"has no time zone; set files.time_zone"):
        spans_in(write(tmp_path)[0], reading())


@pytest.mark.parametrize(
    ("date", "time", "more", "files", "late"),
    [
        ("02/MAR/2026", "00:00:00.250", [], {}, 0.25),
        ("03/02/2026", "12:00:01 AM", [], {"date_order": "mdy"}, 1),
        ("03/14/2026", "0:0:2", [], {}, 12 * 86400 + 2),
        ("2026-03-02", "00.00.03", ["ACQUISITION_TIME_MICROSECONDS 500"], {}, 3.0005),
        ("2/MAR/26", "08:00:00", ["TIME_ZONE UTC+8"], {}, 0),
        ("2/MAR/26", "01:00:00", ["ACQUISITION_DATE_UTC 2/MAR/2026", "ACQUISITION_TIME_UTC 00:00:00"], {}, 0),
        ("03/02/2026", "00:00:00", [], {}, "files.date_order"),
        ("02/MAR/2026", "01:00:00", ["TIME_ZONE CET"], {}, "'CET'"),
        ("02/MAR/2026", "", [], {}, "ACQUISITION_TIME"),
    ],
)
def test_seg2_is_dated_by_its_own_tags_and_the_sites_rules(tmp_path, date, time, more, files, late):
    [path] = seg2(tmp_path, [f"ACQUISITION_DATE {date}", f"ACQUISITION_TIME {time}", *more])
    own = reading(time_zone="UTC", **files)
    if isinstance(late, str):
        with pytest.raises(FileError, match=late):
            spans_in(path, own)
    else:
        assert spans_in(path, own)[0].start == START * 10**9 + round(late * 1e9)


@pytest.mark.parametrize(
    ("interval", "rate", "told"),
    [
        ("0.000167", 6000, "rounding of 6000 Hz"),
        ("0.000166", 6000, "rounding of 6000 Hz"),
        ("0.000020833", 48000, "rounding of 48000 Hz"),
        ("0.000244", 4096, "rounding of 4096 Hz"),
        ("0.000128", 7812.5, ""),
        ("0.0003", 10000 / 3, "as it stands"),
    ],
)
def test_a_rounded_interval_gives_the_rate_that_was_meant(tmp_path, interval, rate, told):
    [span, _] = spans_in(seg2(tmp_path, interval=interval)[0], own := reading(time_zone="UTC"))
    assert span.rate == rate and told in (notes := "".join(notes_of(own))) and bool(told) == bool(notes)


@pytest.mark.parametrize(("part", "files"), [("network", "networks"), ("location", "locations")])
def test_a_namesake_in_another_file_never_takes_a_sensors_place(part, files):
    def kept(**settings):
        traces = [trace("A", 0 * SAMPLES[0] + 1), trace("A", SAMPLES[0]), trace("B", SAMPLES[1])]
        for each, code in zip(traces, ("RG", "MN", "MN"), strict=True):
            each.stats[part] = code
        own = reading(**settings)
        spans = own_spans([found for each in traces for found in matches_in(as_bytes(each), own)], own)
        return [span.load(0, 1)[0] for span in spans], "".join(notes_of(own))

    firsts, notes = kept()
    assert firsts == list(SAMPLES[:, 0]) and f"1 trace(s) of the {part} 'RG' at 'A'" in notes
    assert kept(**{files: ["RG"]})[0] == [1]


def test_miniseed_with_a_code_that_is_not_ascii_is_read():
    data = as_bytes(trace("A", SAMPLES[0])).replace(b"A      GPZ", b"A    \xe9 GPZ")
    [span] = spans_in(data, reading())
    assert b"\xe9 GPZ" in data and np.array_equal(span.load(0, 4000), SAMPLES[0])


def test_sac_at_six_kilohertz_keeps_its_rate_and_a_missing_date_is_refused(tmp_path):
    trace("A", SAMPLES[0], rate=6000.0).write(str(tmp_path / "f"), "SAC")
    assert spans_in(tmp_path / "f", reading())[0].rate == 6000
    trace("A", SAMPLES[0], start=0).write(str(tmp_path / "f"), "SAC")
    with pytest.raises(FileError, match="has no date"):
        spans_in(tmp_path / "f", reading())


def test_a_gap_that_was_filled_with_zeros_is_a_gap_to_its_very_ends():
    samples = SAMPLES[0] + 1e5
    samples[1001:1131] = 0
    [strip] = Archive(spans_in(as_bytes(trace("A", samples)), reading())).cut(START, 2, "A").strips
    assert np.isnan(strip.samples[1001:1131]).all() and np.isnan(strip.samples).sum() < 300


def as_bytes(own):
    own.write(file := io.BytesIO(), "MSEED")
    return file.getvalue()


def test_a_minute_of_a_long_file_is_read_without_the_rest(tmp_path):
    samples = np.random.default_rng(0).standard_normal((2, 6_000_000), np.float32) * 1000
    path = write_miniseed(tmp_path / "f", ["A", "B"], samples, START, 2000.0)
    forget_samples()
    tracemalloc.start()
    strips = Archive(spans_in(path, reading())).cut(START + 1500, 60, "AB").strips
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(strips[1].samples, np.rint(100 * samples[1, 3_000_000:3_120_000]))
    assert peak < path.stat().st_size / 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[noise]\nwindow = 7", "window must divide an hour"),
        ("[noise]\nband = [1.0, 2.0]", "coda_band must lie within band"),
        ("[noise]\ncoda_end = 1.2", "two thirds of max_lag"),
        ("[noise]\ncodaband = [1.0, 2.0]", "did you mean 'coda_band'"),
        ("[swarms]\nbands = [[70.0, 30.0]]", "swarms.bands.0.: a band is .low, high."),
        ('[swarms]\nlaw = "sensors.csv"', "sensors.csv: the file: Invalid JSON"),
    ],
)
def test_settings_that_cannot_work_are_refused(text, cause, tmp_path):
    with pytest.raises(SiteError, match=cause):
        load_site(small_site(tmp_path, text))
