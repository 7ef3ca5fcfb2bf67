"""This module puts the changes that formats 1 to 3 held as ellipsoids into the change field."""

from datetime import datetime
from sqlite3 import Row
from typing import Any

import numpy as np

from stopewatch.changes.background import Background
from stopewatch.changes.constants import SHAPE_ERROR
from stopewatch.changes.contamination import StationSteps
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Anomaly, Increment, Onset
from stopewatch.changes.history import History
from stopewatch.changes.regions import Region
from stopewatch.changes.rock import RockTest
from stopewatch.changes.scan import Candidate, Scan
from stopewatch.changes.station_terms import StationTerms
from stopewatch.changes.threshold import Threshold
from stopewatch.changes.timeline import Span
from stopewatch.mine.site import Site
from stopewatch.record import alerts
from stopewatch.record.folder import Database
from stopewatch.record.packing import build


def from_format_3(old: dict[str, Any], site: Site) -> RockTest:
    """Convert format 3's test for change, keeping its station terms, scan and history.

    Each step of an ellipsoid becomes an increment.
    """
    test, threshold = RockTest.start(site), old["threshold"]
    test.station_terms, test.scan = build(StationTerms, old["reference"]), build(Scan, old["scan"])
    test.station_steps, test.background = (
        build(StationSteps, old["slips"]),
        build(Background, old["background"]),
    )
    test.history = build(History, old["history"] | {"latest": test.scan.seconds or 0.0})
    test.threshold = Threshold.start(len(threshold["medians"]), threshold["events"])
    test.threshold.maxima, test.threshold.firsts = threshold["maxima"], threshold["firsts"]
    test.threshold.seconds, test.threshold.best = (
        threshold["seconds"],
        build(list[Candidate], threshold["best"]),
    )
    test.register.numbered = old["declared"]
    for track in old["settled"] + old["tracks"]:
        body, amount = build(Ellipsoid, track["body"]), sum(step["amount"] for step in track["steps"])
        for step in track["steps"]:
            _add(test, body, step["amount"], Onset(step["seconds"], step["rise_seconds"]))
        # An anomaly that was only an artefact of the shape of an earlier one of the same sign had no alert.
        regions = test.register.regions
        if track["overshadowed"] and any(
            each.sign == track["sign"] and body.meets(each.ellipsoid) for each in regions
        ):
            continue
        region = _region(test, track["number"], body, amount, track["steps"][0]["seconds"])
        region.amount_std = float(np.hypot(track["fit_std"], SHAPE_ERROR * track["peak_amount"]))
        region.sp_contrast_std, region.observed = track["shear_std"], track["observed"]
        region.peak_amount, region.peak_seconds = track["peak_amount"], track["peak_seconds"]
        region.events, region.sensors = track["events"], track["sensors"]
        region.timeline = build(list[Span], track["timeline"])
        if any(track is each for each in old["settled"]):
            test.accept(region.number)
    return test


def follow_alerts(db: Database, test: RockTest, site: Site, version: int) -> None:
    """Make the regions agree with the alerts, which may be newer than the checkpoint of that version."""
    later = {
        row[0]
        for row in db.execute("SELECT track FROM acceptances WHERE coalesce(version, 1e18) > ?", (version,))
    }
    rows = db.execute("SELECT * FROM alerts WHERE kind = 'velocity_change' ORDER BY number").fetchall()
    register, newest = test.register, {int(row["subject"]): row for row in rows}
    register.numbered = max([register.numbered, *newest])
    for number, row in newest.items():
        held = next((each for each in register.regions if each.number == number), None)
        stands = row["active"] or number in later
        if held and stands and abs(held.changes()[0] / alerts.describe(row)["change"] - 1) < SHAPE_ERROR:
            continue
        if held and not stands and abs(held.amount) < abs(alerts.describe(row)["change"]):
            continue  # The change had already fallen below its alert level.
        if held:
            register.regions.remove(held)
            _add(test, held.ellipsoid, -held.amount, Onset(float(np.nextafter(test.history.latest, np.inf))))
        if stands:
            _add_as_told(test, number, row, site, replaces=held is not None)


def _add_as_told(test: RockTest, number: int, row: Row, site: Site, *, replaces: bool) -> None:
    alert, lattice = alerts.describe(row), test.change.lattice
    centre = site.layout.grid.to_local([alert[axis] for axis in "xyz"])
    body = Ellipsoid.sphere(centre, max(alert["radius"], lattice.spacing / 2))
    onset, peak_seconds = (datetime.fromisoformat(alert[key]).timestamp() for key in ("onset", "peak_time"))
    amount, peak = (alert[key] / (1 + alert[key]) for key in ("change", "peak"))
    _add(test, body, amount, Onset(float(np.nextafter(test.history.latest, np.inf)) if replaces else onset))
    region = _region(test, number, body, amount, onset)
    region.amount_std, region.peak_amount, region.peak_seconds = alert["change_std"], peak, peak_seconds
    region.events, region.sensors = (
        alert["events"],
        [site.layout.sensor_ids.index(name) for name in alert["sensors"]],
    )


def _add(test: RockTest, body: Ellipsoid, amount: float, onset: Onset) -> None:
    anomaly = Anomaly.filling(test.change.lattice, body, amount)
    test.change.add(Increment(anomaly, onset, anomaly, open=False))


def _region(test: RockTest, number: int, body: Ellipsoid, amount: float, onset_seconds: float) -> Region:
    p, s = (amount * body.by_phase).tolist()
    region = Region(
        number=number,
        sign=1 if amount > 0 else -1,
        nodes=body.filling(test.change.lattice)[0].astype(np.int32),
        ellipsoid=Ellipsoid(body.centre, body.log_shape),
        amounts=(p, s),
        amount_std=0.0,
        onset_seconds=onset_seconds,
    )
    test.register.regions = sorted([*test.register.regions, region], key=lambda each: each.number)
    return region
