"""One small event, and the means to write and read it in several formats."""

import io
from datetime import UTC, datetime, timedelta

import openpyxl
from obspy import UTCDateTime
from obspy.core import event as quake

from stopewatch.readers.picks import read_events
from stopewatch.readers.rules import Reading, Rules
from stopewatch.settings.files import FileSettings

SENSORS = {"007": (10.5, 20.25, -30), "G2": (110, 20, -35), "G3": (10, 120, -40)}
ORIGIN = datetime(2026, 3, 2, 13, 59, 59, tzinfo=UTC)  # the S picks come in the next hour
PICKS = [
    (name, phase, ORIGIN + timedelta(microseconds=920_294 + 10_007 * number + 90_021 * (phase == "S")))
    for number, name in enumerate(SENSORS)
    for phase in "PS"
]
PAIRS = [(p[0], p[2], s[2]) for p, s in zip(PICKS[::2], PICKS[1::2], strict=True)]


def reading(limit=None, **files):
    return Reading(Rules(files=FileSettings(**files), sensors=SENSORS, pick_sigma=0.001), limit)


def read(content, **files):
    return list(read_events(content.encode() if isinstance(content, str) else content, reading(**files)))


def picks_of(event):
    return [(pick.sensor, pick.phase, pick.time) for pick in event.picks]


def table(spelling="%Y-%m-%dT%H:%M:%S.%fZ", header="event,sensor,phase,time", hours=0):
    rows = [f"e1,{name},{phase},{time + timedelta(hours=hours):{spelling}}\n" for name, phase, time in PICKS]
    return f"{header}\n{''.join(rows)}"


def seconds(time):
    return f"{time:%S.%f}"


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def catalogue(change=lambda event: None):
    picks = [
        quake.Pick(time=UTCDateTime(time), phase_hint=phase, waveform_id=quake.WaveformStreamID("N", name))
        for name, phase, time in PICKS
    ]
    change(event := quake.Event(resource_id="quakeml:mine.example/a//e1", picks=picks))
    quake.Catalog([event]).write(buffer := io.BytesIO(), "QUAKEML")
    return buffer.getvalue()
