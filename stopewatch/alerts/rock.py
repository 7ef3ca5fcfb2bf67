"""Findings about the rock and the sensors, from the filter's state and the mine's thresholds."""

from typing import Any

import numpy as np

from stopewatch.changes.tracks import Track
from stopewatch.changes.verdict import Fault
from stopewatch.events import format_time
from stopewatch.mine.site import Site
from stopewatch.model import Model
from stopewatch.record.alerts import Finding, Level
from stopewatch.results import Location
from stopewatch.settings.site_file import Thresholds

_RATE_DEADBAND = 0.8
_RANK = {None: 0, "caution": 1, "alarm": 2}


def level_of(change: float, thresholds: Thresholds, standing: Level | None) -> Level | None:
    """A level that stands holds until the change is a deadband below it."""
    levels = thresholds.rise if change > 0 else thresholds.fall
    if abs(change) >= levels.alarm - thresholds.deadband * (standing == "alarm"):
        return "alarm"
    return "caution" if abs(change) >= levels.caution - thresholds.deadband * bool(standing) else None


def _rules_at(site: Site, place: np.ndarray, radius: float) -> list[tuple[str | None, Thresholds]]:
    """The zones that a body reaches, nearest first, and the site's defaults if its centre is in none."""
    zones = sorted(
        (zone for zone in site.zones if zone.distance(place) <= radius), key=lambda z: z.distance(place)
    )
    rules: list[tuple[str | None, Thresholds]] = [(zone.name, zone.thresholds) for zone in zones]
    return rules if zones and zones[0].distance(place) == 0 else [*rules, (None, site.settings.alerts)]


def velocity_change(track: Track, model: Model, site: Site, standing: Level | None) -> Finding | None:
    rules = _rules_at(site, track.centre, track.radius)
    zone, thresholds = max(rules, key=lambda rule: _RANK[level_of(track.change, rule[1], standing)])
    if (level := level_of(track.change, thresholds, standing)) is None:
        return None
    x, y, z = site.layout.grid.to_mine(track.centre).round(1).tolist()
    message = (
        f"P-wave velocity has {'risen' if track.change > 0 else 'fallen'} by {abs(track.change) * 100:.1f} "
        f"± {track.std * 100:.1f} % within {track.radius:.0f} m of ({x:.0f}, {y:.0f}, {z:.0f})"
    )
    body = model.lattice.near(track.centre, max(track.radius, model.lattice.spacing))
    details = {
        **{"x": x, "y": y, "z": z, "radius": round(track.radius, 1), "zone": zone},
        **{"change": round(track.change, 5), "change_std": round(track.std, 5)},
        **{
            "onset": format_time(track.onset),
            "peak": round(track.peak, 5),
            "peak_time": format_time(track.peak_time),
        },
        "detectable": round(float(np.median(model.detectable[body])), 4),
        "zones": [name for name, limits in rules if name and level_of(track.change, limits, standing)],
        "events": track.events,
        "sensors": [site.layout.sensor_ids[sensor] for sensor in track.sensors],
        "action": thresholds.action(level),
    }
    message += f", in {zone}." if zone else "."
    return Finding("velocity_change", str(track.number), level, message, details, track.change)


def sensor_fault(fault: Fault, site: Site) -> Finding:
    layout, found = site.layout, fault.diagnosis
    name, size = layout.sensor_ids[fault.sensor], found.scatter
    details: dict[str, Any] = {"sensor": name, "fault": found.kind, "onset": format_time(fault.onset)}
    details["scatter"] = round(found.scatter, 6)
    if found.offset is not None:
        size = details["offset"] = round(found.offset, 6)
        cause = f"its clock is {abs(size) * 1e3:.1f} ms {'late' if size > 0 else 'early'}"
        if found.drift is not None:
            details["drift"] = round(found.drift, 7)
            cause += f", and drifts by {found.drift * 1e3:+.2f} ms an hour"
    elif found.shift is not None:
        surveyed, likely = layout.grid.to_mine(
            [layout.sensors[fault.sensor], layout.sensors[fault.sensor] + found.shift]
        )
        details["shift"], size = (likely - surveyed).round(1).tolist(), float(np.linalg.norm(found.shift))
        cause = "it is {:.0f} m from its surveyed place, near ({:.0f}, {:.0f}, {:.0f})".format(size, *likely)
    elif found.other is not None:
        details["swapped_with"] = layout.sensor_ids[found.other]
        cause = f"it is swapped with {details['swapped_with']}"
    elif found.kind == "phase_mislabelled":
        cause = "its P and S picks are taken for each other"
    else:
        cause = f"its picks are erratic, by {found.scatter * 1e3:.1f} ms"
    message = f"Sensor {name} is set aside until it is sound again. Most likely {cause}."
    return Finding("sensor_fault", name, "caution", message, details, size)


def large_event(
    event_id: str, magnitude: float | None, energy: float | None, location: Location | None, site: Site
) -> Finding | None:
    """An event with no location could be in any zone, so it is held to them all."""
    rules = [(None, site.settings.alerts), *((None, zone.thresholds) for zone in site.zones)]
    place = location and {"x": location.x, "y": location.y, "z": location.z}
    for zone, limits in _rules_at(site, site.layout.grid.to_local([*place.values()]), 0) if place else rules:
        sizes = []
        if magnitude is not None and limits.magnitude is not None and magnitude >= limits.magnitude:
            sizes.append(f"magnitude {magnitude:g}")
        if energy is not None and limits.energy is not None and energy >= limits.energy:
            sizes.append(f"energy {energy:.3g} J")
        if sizes:
            where = "at ({x:.0f}, {y:.0f}, {z:.0f})".format(**place) if place else "that could not be located"
            message = f"An event of {' and '.join(sizes)} {where}" + (f", in {zone}." if zone else ".")
            details = {"event": event_id, "magnitude": magnitude, "energy": energy, "zone": zone}
            details |= (place or {}) | {"action": limits.action("alarm")}
            return Finding("large_event", event_id, "alarm", message, details)
    return None


def event_rate(
    zone: str | None, count: int, limit: float | None, action: str, standing: bool
) -> Finding | None:
    if limit is None or count < limit * (_RATE_DEADBAND if standing else 1):
        return None
    message = f"{count} events in the last hour in {zone or 'the mine'}; the level is {limit:g}."
    details = {"zone": zone, "events_per_hour": count, "action": action or None}
    return Finding("event_rate", zone or "", "caution", message, details, count)
