"""Findings from the noise series: changed rock at a sensor, a wrong clock, and hours with no value.

An alert's condition ends only on a value that says so. Missing hours leave it as it stood.
"""

import json
from dataclasses import dataclass
from datetime import datetime
from sqlite3 import Row
from typing import Literal

import numpy as np

from stopewatch.events import format_time
from stopewatch.location.robust import MAD_TO_SIGMA
from stopewatch.mine.site import Site
from stopewatch.noise.series import Reading, to_kilopascals
from stopewatch.record import alerts, noise
from stopewatch.record.alerts import Finding, Kind, Level
from stopewatch.record.folder import Database
from stopewatch.settings.waveforms import HOUR, NoiseSettings

KINDS: tuple[Kind, ...] = ("noise_change", "clock_error", "noise_gap")
_FEWEST = 6  # hours that a baseline needs
_SURE = 4.0  # standard deviations, in each of two hours running
_HOLD = 0.75  # of a level, down to which it stands
_GAP_HOURS = 3


@dataclass(frozen=True)
class Departure:
    """Of the newest value from the median of those before."""

    size: float
    error: float
    baseline: float
    onset: int
    sure: bool


def departure(
    readings: list[Reading], of: Literal["change", "clock"], onset: float | None, settings: NoiseSettings
) -> Departure | None:
    """While an alert stands, its baseline is that before its `onset`, until that is too old."""
    rows = [
        (each.hour, each.change, each.error) if of == "change" else (each.hour, each.clock, each.clock_error)
        for each in readings
        if each.chain == readings[-1].chain and getattr(each, of) is not None
    ]
    if len(rows) < _FEWEST + 2:
        return None
    hours, values, errors = np.array(rows).T
    if onset is None or hours[-1] - onset > HOUR * settings.baseline_hours or np.sum(hours < onset) < _FEWEST:
        onset = hours[-2]
    before = (hours < onset) & (hours >= hours[hours < onset][-1] - HOUR * settings.baseline_hours)
    baseline = np.median(values[before])
    # The series' own scatter covers what the errors leave out, such as sources that move with the shifts.
    # The last day's will do, or one blast would leave the sensor deaf for as long as the baseline holds it.
    spreads = [
        MAD_TO_SIGMA * np.median(np.abs(own - np.median(own)))
        for own in (values[before], values[before][-24:])
    ]
    scatter = max(min(spreads), np.median(errors[before]))
    sigma = np.hypot(np.maximum(errors[-2:], scatter), 1.25 * scatter / np.sqrt(before.sum()))
    scores = (values[-2:] - baseline) / sigma
    sure = bool(abs(scores).min() >= _SURE and scores.prod() > 0)
    return Departure(float(values[-1] - baseline), float(sigma[-1]), float(baseline), int(onset), sure)


def recent(db: Database, settings: NoiseSettings) -> dict[str, list[Reading]]:
    newest = noise.newest_hour(db) or 0
    return noise.readings(db, newest - HOUR * (2 * settings.baseline_hours + 1), newest + 1)


def onset_of(alert: Row | None) -> float | None:
    return datetime.fromisoformat(json.loads(alert["details"])["onset"]).timestamp() if alert else None


def standing_alerts(db: Database) -> dict[tuple[str, str], Row]:
    rows = alerts.open_alerts(db)
    return {(row["kind"], row["subject"]): row for row in rows if row["active"] and row["kind"] in KINDS}


def review(db: Database, site: Site, now: float) -> None:
    """Bring the alerts in line with the series."""
    settings, layout, standing = site.settings.noise, site.layout, standing_alerts(db)
    series, findings = recent(db, settings), list[Finding | None]()
    for sensor, place in zip(layout.sensor_ids, layout.grid.to_mine(layout.sensors).tolist(), strict=True):
        if sensor in layout.retired or not settings.enabled:
            continue
        own, alert = series.get(sensor, []), standing.get(("noise_change", sensor))
        found, level = departure(own, "change", onset_of(alert), settings), alert["level"] if alert else None
        findings.append(_rock(sensor, place, found, level, settings) if found else _as_it_stood(alert))
        alert = standing.get(("clock_error", sensor))
        found = departure(own, "clock", onset_of(alert), settings)
        findings.append(_clock(sensor, found, bool(alert), settings) if found else _as_it_stood(alert))
    serving = {sensor: own for sensor, own in series.items() if sensor not in layout.retired}
    findings.append(_gap(db, serving) if settings.enabled else None)
    alerts.reconcile(db, KINDS, [finding for finding in findings if finding], now)


def _as_it_stood(alert: Row | None) -> Finding | None:
    if alert is None:
        return None
    details = json.loads(alert["details"])
    return Finding(alert["kind"], alert["subject"], alert["level"], details.pop("message"), details)


def _holds(found: Departure, level: float, standing: bool) -> bool:
    """One noisy hour neither raises a level nor ends it."""
    size = abs(found.size)
    return size + found.error >= _HOLD * level if standing else size >= level and found.sure


def _rock(
    sensor: str, place: list[float], found: Departure, standing: Level | None, settings: NoiseSettings
) -> Finding | None:
    level: Level = "alarm" if _holds(found, settings.alarm, standing == "alarm") else "caution"
    if level == "caution" and not _holds(found, settings.caution, standing is not None):
        return None
    details = {
        **dict(zip("xyz", np.round(place, 1).tolist(), strict=True)),
        **{"sensor": sensor, "change": round(found.size, 7), "change_std": round(found.error, 7)},
        **{"baseline": round(found.baseline, 7), "onset": format_time(found.onset)},
        "action": settings.action(level),
    }
    message = (
        f"Noise shows that velocity near {sensor} has {'risen' if found.size > 0 else 'fallen'} by "
        f"{abs(found.size) * 100:.3f} ± {found.error * 100:.3f} %"
    )
    if (stress := to_kilopascals(found.size, settings.stress_sensitivity)) is not None:
        details["stress_kpa"] = round(stress, 1)
        message += f", which would be {stress:+.0f} kPa"
    return Finding("noise_change", sensor, level, message + ".", details, found.size)


def _clock(sensor: str, found: Departure, standing: bool, settings: NoiseSettings) -> Finding | None:
    if not _holds(found, settings.clock, standing):
        return None
    message = (
        f"Noise shows that the clock of {sensor} has gone {abs(found.size) * 1e3:.2f} ms "
        f"{'late' if found.size > 0 else 'early'}. That is no change in the rock."
    )
    details = {"sensor": sensor, "offset": round(found.size, 6), "onset": format_time(found.onset)}
    return Finding("clock_error", sensor, "caution", message, details, found.size)


def _gap(db: Database, series: dict[str, list[Reading]]) -> Finding | None:
    """Only where noise has given values: a site may send waveforms for the swarms alone."""
    last = noise.hours(db)[-_GAP_HOURS:]
    lost = sorted(sensor for sensor, readings in series.items() if readings[-1].hour < last[0])
    if not lost:
        return None
    names = ", ".join(lost[:10]) + ", ..." * (len(lost) > 10)
    message = f"Noise has given no value for {_GAP_HOURS} hours at {names}. A change there would not be seen."
    return Finding("noise_gap", "", "caution", message, {"sensors": lost})


def swarm(db: Database, count: int, site: Site, now: float) -> None:
    """`count` is of the events that were detected in the last hour of waveforms."""
    limit, standing = site.settings.swarms.events_per_hour, ("swarm", "") in alerts.active_levels(db)
    message = f"{count} events were detected in the last hour of waveforms; the level is {limit or 0:g}."
    finding = Finding("swarm", "", "caution", message, {"events_per_hour": count}, count)
    high = limit is not None and count >= limit * (_HOLD if standing else 1)
    alerts.reconcile(db, ("swarm",), [finding] * high, now)
