"""Exact events in the small site's constant model."""

from datetime import UTC, datetime, timedelta

import numpy as np

from stopewatch import Event, load_site
from tests.mines import small_site

ORIGIN, SPEEDS = datetime(2026, 3, 2, tzinfo=UTC), {"P": 5800, "S": 3350}
SOURCE = np.array([153.0, 171.0, 222.0])


def straight(site, source=SOURCE, phases="PS", errors=0.0, **extra):
    """An event in the site's constant model, and its picks' sensors, speeds and times."""
    layout = site.layout
    rows = [
        (name, at, phase)
        for name, at in zip(layout.sensor_ids, layout.sensors, strict=True)
        for phase in phases
    ]
    places, speeds = np.array([at for _, at, _ in rows]), np.array([SPEEDS[phase] for *_, phase in rows])
    times = np.linalg.norm(places - source, axis=1) / speeds + errors
    picks = [
        {"sensor": name, "phase": phase, "time": ORIGIN + timedelta(seconds=time)}
        for (name, _, phase), time in zip(rows, times, strict=True)
    ]
    return Event(id="e", picks=picks, **extra), places, speeds, times


def site_with_sensors(folder, place):
    """The small site, with each sensor moved to `place(x, y, z)`."""
    path = small_site(folder)
    header, *rows = (row.split(",") for row in (folder / "sensors.csv").read_text().splitlines())
    moved = [[name, *map(str, place(*map(float, at)))] for name, *at in rows]
    (folder / "sensors.csv").write_text("\n".join(map(",".join, [header, *moved])))
    return load_site(path)
