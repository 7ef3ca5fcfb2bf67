"""Findings about the rock and the sensors, from the filter's state and the mine's thresholds."""

from itertools import product
from typing import Any

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.bodies import Body
from stopewatch.changes.sensors import Fault
from stopewatch.changes.tracks import CLEAR, Track
from stopewatch.events import format_time
from stopewatch.mine.site import Site
from stopewatch.mine.zones import Zone
from stopewatch.model import Model
from stopewatch.record.alerts import Finding, Level
from stopewatch.results import Location
from stopewatch.settings.site_file import Thresholds

_CLEAR_OF_CAUTION = 2.0  # standard deviations: an alarm is then a caution at the least, 39 times in 40
_RATE_DEADBAND = 0.8  # of an event rate's level, down to which its alert holds
_SURFACE = np.array([d for d in product((-1.0, -0.5, 0.0, 0.5, 1.0), repeat=3) if np.abs(d).max() == 1])
_SURFACE /= np.linalg.norm(_SURFACE, axis=1, keepdims=True)
_RANK = {None: 0, "caution": 1, "alarm": 2}


def level_of(change: float, std: float, thresholds: Thresholds, standing: Level | None) -> Level | None:
    """The alarm is decided here.

    To be raised, a change must be clear of its own spread, and an alarm clear of the caution level too. A
    level that stands holds, whatever the spread, until the change is a deadband below it.
    """
    levels, size = thresholds.rise if change > 0 else thresholds.fall, abs(change)
    if not standing and size < CLEAR * std:
        return None
    if standing == "alarm" and size >= levels.alarm - thresholds.deadband:
        return "alarm"
    if size >= levels.alarm and size - _CLEAR_OF_CAUTION * std >= levels.caution:
        return "alarm"
    return "caution" if size >= levels.caution - thresholds.deadband * bool(standing) else None


def reaches(body: Body, zone: Zone) -> bool:
    """Whether the zone holds the body's centre or a point of its surface, or lies within it."""
    radii, directions = body.axes()
    points = body.centre + np.vstack([np.zeros(3), (_SURFACE * radii) @ directions.T])
    nearest = np.clip(body.centre, zone.low, zone.high)
    return bool(
        zone.distance(points).min() == 0
        or (zone.distance(nearest) <= 0 and body.scaled_distance(nearest) <= 1)
    )


def _rules_at(site: Site, place: Floats, body: Body | None = None) -> list[tuple[str | None, Thresholds]]:
    """The zones that a body reaches, nearest first, and the site's defaults if its centre is in none."""
    zones = [zone for zone in site.zones if zone.distance(place) == 0 or (body and reaches(body, zone))]
    zones.sort(key=lambda zone: zone.distance(place))
    rules: list[tuple[str | None, Thresholds]] = [(zone.name, zone.thresholds) for zone in zones]
    return rules if zones and zones[0].distance(place) == 0 else [*rules, (None, site.settings.alerts)]


def size_of(track: Track) -> tuple[float, float]:
    """The change that thresholds apply to, and its spread: Vp's, or Vs's if that is known to be larger."""
    size = max(0.0, *(track.sign * change for change in track.changes()))
    return track.sign * size, track.amount_std * (1 + abs(track.body.shear) * track.resolves_shear)


def velocity_change(track: Track, model: Model, site: Site, standing: Level | None) -> Finding | None:
    if track.overshadowed and not standing:
        return None
    body, grid, (size, std) = track.body, site.layout.grid, size_of(track)
    rules = _rules_at(site, body.centre, body)
    levels = [level_of(size, std, limits, standing) for _, limits in rules]
    level = max(levels, key=_RANK.__getitem__)
    if level is None:
        return None
    zone, thresholds = rules[levels.index(level)]
    x, y, z = grid.to_mine(body.centre).round(1).tolist()
    (vp, vs), (radii, directions) = track.changes(), body.axes()
    vp_std = track.amount_std * (1 - body.shear * track.resolves_shear)
    message = (
        f"P-wave velocity has {'risen' if track.sign > 0 else 'fallen'} by "
        f"{_percent(vp, vp)} ± {_percent(vp_std, vp)} % "
        + (f"(S-wave by {_percent(vs, vp)} %) " if track.resolves_shear else "")
        + f"within {body.radius:.{0 if body.radius >= 5 else 2}f} m of ({x:.0f}, {y:.0f}, {z:.0f})"
        + (f", in {zone}." if zone else ".")
        + ("" if track.observed else " It is no longer observed.")
    )
    inside = model.lattice.near(body.centre, max(body.radius, model.lattice.spacing))
    details = {
        "x": x,
        "y": y,
        "z": z,
        "radius": round(body.radius, 2),
        "radii": radii.round(2).tolist(),
        "axes": (grid.to_mine(directions.T) - grid.to_mine(np.zeros(3))).round(3).tolist(),
        "zone": zone,
        "change": round(vp, 5),
        "change_std": round(vp_std, 5),
        "vs_change": round(vs, 5) if track.resolves_shear else None,
        "vs_over_vp": round(vs / vp, 2) if track.resolves_shear and abs(vp) > CLEAR * vp_std else None,
        "observed": track.observed,
        "onset": format_time(track.onset_seconds),
        "peak": round(track.changes(track.peak_amount)[0], 5),
        "peak_time": format_time(track.peak_seconds),
        "detectable": round(float(np.median(model.detectable[inside])), 4),
        "zones": [name for (name, _), own in zip(rules, levels, strict=True) if name and own],
        "events": track.events,
        "sensors": [site.layout.sensor_ids[sensor] for sensor in track.sensors],
        "action": thresholds.action(level),
    }
    return Finding("velocity_change", str(track.number), level, message, details, size)


def _percent(value: float, change: float) -> str:
    """With a second decimal for a change of under one percent."""
    return f"{abs(value) * 100:.{1 if abs(change) >= 0.01 else 2}f}"


def sensor_fault(fault: Fault, site: Site) -> Finding:
    layout, found = site.layout, fault.diagnosis
    name, size = layout.sensor_ids[fault.sensor], found.scatter
    details: dict[str, Any] = {"sensor": name, "fault": found.kind, "onset": format_time(fault.onset_seconds)}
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
    for zone, limits in _rules_at(site, site.layout.grid.to_local([*place.values()])) if place else rules:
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
