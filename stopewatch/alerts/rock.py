"""Findings about the rock and the sensors, from the filter's state and the mine's thresholds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stopewatch.alerts.finding import Finding, Level
from stopewatch.arrays import Floats
from stopewatch.changes.constants import SIGNIFICANT
from stopewatch.changes.field import ChangeField
from stopewatch.changes.field import velocity_change as change_of
from stopewatch.changes.regions import Region
from stopewatch.changes.rock import RockTest
from stopewatch.changes.sensors import Fault
from stopewatch.events import format_time
from stopewatch.mine.site import Site
from stopewatch.mine.zones import Zone
from stopewatch.model import Model
from stopewatch.results import Location
from stopewatch.settings.site_file import Thresholds

# An alarm must exceed the caution level by so many standard deviations, which holds 39 times in 40.
_CLEAR_OF_CAUTION = 2.0
_RATE_DEADBAND = 0.8  # An alert on an event rate holds down to this share of its level.
# First arrivals go round a void, so it shows as a fall of only an eighth to a third.
_LIKE_A_VOID = -0.12
_RANK = {None: 0, "caution": 1, "alarm": 2}


def level_of(
    change: float, std: float, thresholds: Thresholds, standing: Level | None, leakage: float = 0.0
) -> Level | None:
    """The level of a change that the test has detected. The alarm is decided here.

    To be raised, a change must be clear of the `leakage`, which is the standard deviation of the error that
    other changes leave at its place. An alarm must also be clear of the caution level, by its whole error
    `std`. A level that stands holds, whatever the errors, until the change is a deadband below it.
    """
    levels, size = thresholds.rise if change > 0 else thresholds.fall, abs(change)
    if not standing and size < SIGNIFICANT * leakage:
        return None
    if standing == "alarm" and size >= levels.alarm - thresholds.deadband:
        return "alarm"
    if size >= levels.alarm and size - _CLEAR_OF_CAUTION * std >= levels.caution:
        return "alarm"
    return "caution" if size >= levels.caution - thresholds.deadband * bool(standing) else None


def _rules_at(site: Site, place: Floats) -> list[tuple[str | None, Thresholds]]:
    """The zones that hold a place, or else the site's defaults."""
    zones = [zone for zone in site.zones if zone.distance(place) == 0]
    return [(zone.name, zone.thresholds) for zone in zones] or [(None, site.settings.alerts)]


def size_of(region: Region) -> tuple[float, float]:
    """The change that thresholds apply to, and its error: Vp's, or Vs's if that is known to be larger."""
    size = region.sign * max(0.0, *(region.sign * change for change in region.changes()))
    return size, _std_of(size, region)


def vp_change_of(region: Region) -> tuple[float, float]:
    """The change of Vp, and its error."""
    return (vp := region.changes()[0]), _std_of(vp, region)


def _std_of(change: float, region: Region) -> float:
    """A change is as well known, relative to itself, as the region's amount."""
    return abs(change / region.amount) * region.amount_std if region.amount else region.amount_std


def share_in(zone: Zone, region: Region, field: ChangeField) -> float:
    """The largest value of a region in a zone, as a share of its core's mean, up to one."""
    inside = zone.distance(field.lattice.positions(region.nodes)) <= field.lattice.spacing / 2
    if zone.distance(region.ellipsoid.centre) == 0:
        return 1.0
    nodes = region.nodes[inside]
    amounts = (field.total[:, nodes] - field.accepted[:, nodes]).mean(axis=0) - field.expected[nodes]
    return float(np.clip((amounts / (region.amount or 1)).max(initial=0), 0, 1))


def velocity_changes(
    test: RockTest, model: Model, site: Site, standing: Mapping[int, Level]
) -> list[tuple[Region, Finding]]:
    """The regions that have an alert level, each with its finding.

    `standing` has the levels that were last reported, by region number. They hold within the deadband.
    """
    return [
        (region, found)
        for region in test.register.regions
        if (found := velocity_change(region, test.change, model, site, standing.get(region.number)))
    ]


def velocity_change(
    region: Region, field: ChangeField, model: Model, site: Site, standing: Level | None
) -> Finding | None:
    """A region's alert, if it has a level. Each zone holds the part that lies in it to its own thresholds."""
    body, grid, (size, std) = region.ellipsoid, site.layout.grid, size_of(region)
    leakage = std * region.leakage / (region.amount_std or 1)
    zones = sorted(site.zones, key=lambda zone: float(zone.distance(body.centre)))
    rules: list[tuple[str | None, Thresholds, float]] = [
        (zone.name, zone.thresholds, share) for zone in zones if (share := share_in(zone, region, field))
    ]
    if not zones or zones[0].distance(body.centre) > 0:
        rules.append((None, site.settings.alerts, 1.0))
    levels = [
        level_of(share * size, share * std, limits, standing, share * leakage) for _, limits, share in rules
    ]
    level = max(levels, key=_RANK.__getitem__)
    if level is None:
        return None
    zone, thresholds, _ = rules[levels.index(level)]
    names = [name for (name, *_), own in zip(rules, levels, strict=True) if name and own]
    x, y, z = grid.to_mine(body.centre).round(1).tolist()
    (vp, vs), (radii, directions) = region.changes(), body.axes()
    vp_std = _std_of(vp, region)
    message = (
        f"P-wave velocity has {'risen' if region.sign > 0 else 'fallen'} by "
        f"{_percent(vp, vp)} ± {_percent(vp_std, vp)} % "
        + (f"(S-wave by {_percent(vs, vp)} %) " if region.resolves_vs else "")
        + f"within {body.radius:.{0 if body.radius >= 5 else 2}f} m of ({x:.0f}, {y:.0f}, {z:.0f})"
        + (f", in {_listed(names)}." if names else ".")
        + (
            " It looks like a void, from caving or from mining that was not declared."
            if vp <= _LIKE_A_VOID
            else ""
        )
        + ("" if region.observed else " It is no longer observed.")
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
        "vs_change": round(vs, 5) if region.resolves_vs else None,
        "vs_over_vp": round(vs / vp, 2) if region.resolves_vs and abs(vp) > SIGNIFICANT * vp_std else None,
        "observed": region.observed,
        "looks_like_void": vp <= _LIKE_A_VOID,
        "onset": format_time(region.onset_seconds),
        "peak": round(float(change_of(region.peak_amount)), 5),
        "peak_time": format_time(region.peak_seconds),
        "detectable": round(float(np.median(model.detectable[inside])), 4),
        "zones": names,
        "events": region.events,
        "sensors": [site.layout.sensor_ids[sensor] for sensor in region.sensors],
        "action": thresholds.action(level),
    }
    joined = tuple(map(str, region.joined))
    return Finding("velocity_change", str(region.number), level, message, details, size, joined=joined)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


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
