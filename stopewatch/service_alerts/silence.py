"""Sensors that have fallen silent, judged only by the events that they were near enough to pick."""

from collections.abc import Iterable

import numpy as np
from pydantic_core import from_json

from stopewatch.alerts.finding import Finding
from stopewatch.arrays import Floats, Mask
from stopewatch.mine.site import Layout, Site
from stopewatch.record import sensors
from stopewatch.record.folder import Database
from stopewatch.record.sensors import Misses
from stopewatch.service_alerts import shared_cause

# An event's reach holds this share of its sensors. The farthest are lucky, or are stray picks.
_WITHIN = 0.75
_WHOLE_MINE = 2 / 3  # An event that this share of the sensors pick also reaches the outermost ones.
_BEYOND = 1.25  # Such an event reaches so many times as far as its farthest pick.
_NO_CHANCE = 10  # A healthy sensor that picks half of its events misses so many in a row once in a thousand.


def within_reach(distances: Floats, picked: Mask) -> Mask:
    """Which sensors should have picked an event, going by how far away those are that did."""
    if picked.mean() >= _WHOLE_MINE:
        return distances <= _BEYOND * distances[picked].max()
    return distances <= np.quantile(distances[picked], _WITHIN)


def count_misses(db: Database, layout: Layout, settled: Iterable[tuple[int, str, Floats | None]]) -> None:
    """Take in events as their revision's number, their JSON, and their local place if that is trusted."""
    serving = [number for number, name in enumerate(layout.sensor_ids) if name not in layout.retired]
    names, places, stored = (
        [layout.sensor_ids[n] for n in serving],
        layout.sensors[serving],
        sensors.misses(db),
    )
    tallies = [stored.get(name) or Misses(name) for name in names]
    missed, heard, quiet = (
        np.array([[each.events, each.heard, each.quiet or 0] for each in tallies]).reshape(-1, 3).T
    )
    for seq, body, source in settled:
        picking = {pick["sensor"] for pick in from_json(body)["picks"]}
        picked = np.array([name in picking for name in names], dtype=bool)
        missed[picked], heard[picked], quiet[picked] = 0, seq, 0
        if source is not None and picked.any():
            silent = within_reach(np.linalg.norm(places - source, axis=1), picked) & ~picked
            missed += silent
            quiet[silent & (missed == _NO_CHANCE)] = seq
    counts = zip(names, missed.tolist(), heard.tolist(), quiet.tolist(), strict=True)
    sensors.put_misses(
        db, (Misses(name, events, last, since or None) for name, events, last, since in counts)
    )


def findings(db: Database, site: Site) -> list[Finding]:
    """Sensors that may have stopped at one moment, as those of one digitiser do, share a finding."""
    limit, tallies = site.settings.alerts.silent_sensor_events, sensors.misses(db)

    def stopped_together(*pair: Finding) -> bool:
        both = [tallies[each.subject] for each in pair]
        return max(each.heard for each in both) <= min(each.quiet or 0 for each in both)

    silent = [
        Finding(
            "silent_sensor",
            name,
            "caution",
            f"Sensor {name} has given no pick in the last {limit} events within its reach.",
            {"sensor": name},
        )
        for name in site.layout.sensor_ids
        if name in tallies and tallies[name].events >= limit and name not in site.layout.retired
    ]
    return shared_cause.gather(db, silent, stopped_together)
