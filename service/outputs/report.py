"""The shift report: one HTML file that says what was seen in a span of time, and what was not."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache
from heapq import nlargest
from importlib import resources
from itertools import groupby
from math import ceil
from typing import Any

import numpy as np

from service.outputs.coverage import observed_share_of_workings
from service.outputs.situation import ZoneSituation, account_of, read_situation
from service.outputs.stored_mine import StoredMine
from service.outputs.wording import percent
from stopewatch.arrays import Floats, Indices
from stopewatch.errors import StopewatchError
from stopewatch.exports.tables import is_known, is_observed
from stopewatch.mine.site import Site
from stopewatch.record import alerts as lifecycle
from stopewatch.record import events, hours, models, notices
from stopewatch.record.folder import Database

_SHIFT, _LONGEST = timedelta(hours=12), timedelta(days=31)
_MOST_DOTS = 2000
_MOST_ENDED = 300  # At most so many closed alerts are listed, beside those of velocity changes.
_CLEAR = 3.0  # A change of so many standard deviations is given even in a zone that is mostly unobserved.
_WIDTH = 440  # A view is this wide, in the drawing's units.
_SHADES = ("#2166ac", "#92c5de", "#ffffff", "#f4a582", "#b2182b")  # These run from a fall to a rise.


def shift_report(service: StoredMine, start: datetime | None, end: datetime | None, now: float) -> str:
    """Times are shown at the offset of `start`, or else of `end`."""
    from jinja2 import Environment, StrictUndefined

    zone = (start or end or datetime.now(UTC)).tzinfo or UTC
    present = datetime.fromtimestamp(now, zone)
    end = min(end or (start + _SHIFT if start else present), present)
    start = start or end - _SHIFT
    if not timedelta(0) < end - start <= _LONGEST:
        raise StopewatchError(
            f"a report starts in the past, before its end, and spans at most {_LONGEST.days} days"
        )
    site, first, last = service.site, start.timestamp(), end.timestamp()
    with service.folder.reading() as db:
        found = list(hours.between(db, first, last))
        largest = nlargest(hours.LARGEST, (size for each in found for size in each.largest))
        published = models.find(db, last)
        situation = read_situation(service, db, now, observed_share_of_workings(service, db, wait=True))
        facts = {
            "site": site.name,
            "start": first,
            "end": last,
            "now": now,
            "offset": f"{start:%z}",
            "banner": situation.banner,
            "sensors": [
                {"id": name, "state": state}
                for name, state in service.sensor_states(db).items()
                if state != "sound"
            ],
            "gaps": _gaps(found, first, last, 60 * site.settings.alerts.no_events_minutes),
            "counts": sum((Counter(each.statuses) for each in found), Counter[str]()),
            "blasts": sum(each.blasts for each in found),
            "reasons": sum((Counter(each.reasons) for each in found), Counter[str]()).most_common(5),
            "largest": [events.get(db, name) for _, _, name in largest],
            "zones": [_zone(db, site, zone, first, last) for zone in situation.zones],
            "model": published if published and (published.time or 0) >= first else None,
            "levels": _levels(site),
            "shades": _SHADES,
        } | _alerts(db, site, first, last)
        if published and facts["model"]:
            facts["views"] = list(_views(service.site_at(published.version), db, published, found))
    pages = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    pages.filters["share"] = percent
    pages.filters["when"] = lambda moment: _shown(moment, zone)
    return pages.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8")).render(
        facts
    )


def _seconds(moment: str | float) -> float:
    return datetime.fromisoformat(moment).timestamp() if isinstance(moment, str) else moment


def _shown(moment: str | float, zone: tzinfo) -> str:
    return f"{datetime.fromtimestamp(_seconds(moment), zone):%Y-%m-%d %H:%M}"


def _gaps(found: list[hours.Summary], first: float, last: float, longest: float) -> list[tuple[float, float]]:
    """Spans in which the model took in no event."""
    edges = [first, *(time for each in found for run in each.runs for time in run), last]
    return [
        (a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if b - a > longest or len(edges) == 2
    ]


def _alerts(db: Database, site: Site, first: float, last: float) -> dict[str, Any]:
    """Alerts that were open in the span, or are now, or whose change began in it; and what was done."""
    alerts, ended = [], 0
    for row in lifecycle.of_span(db, first, last):
        minor = row["state"] == "closed" and row["kind"] != "velocity_change"
        if minor and (ended := ended + 1) > _MOST_ENDED:
            continue
        alert = lifecycle.describe(row)
        if alert["state"] != "closed" or _seconds(alert.get("onset") or alert["raised"]) < last:
            alerts.append(alert)
    for alert in alerts:
        alert["account"] = account_of(alert, site)
        alert["highest"] = notices.highest_level(db, alert["id"])
        alert["log"] = notices.latest_steps(db, alert["id"], 10)
    return {"alerts": alerts, "unlisted": max(ended - _MOST_ENDED, 0)}


def _zone(db: Database, site: Site, zone: ZoneSituation, first: float, last: float) -> dict[str, Any]:
    readings, limit = models.zone_series(db, zone.name, first, last, 10_000), site.settings.alerts.observed
    known = [
        each
        for each in readings
        if each["detectable"] <= limit or abs(each["change"]) > _CLEAR * each["change_std"]
    ]
    return vars(zone) | {
        "readings": len(readings),
        "seen": sum(each["detectable"] <= limit for each in readings),
        "last": readings[-1] if known and known[-1] is readings[-1] else None,
        "peak": max(known, key=lambda each: abs(each["change"]), default=None),
    }


def _levels(site: Site) -> list[float]:
    rise, fall = site.settings.alerts.rise, site.settings.alerts.fall
    return [-fall.alarm, -fall.caution, rise.caution, rise.alarm]


def _views(
    site: Site, db: Database, published: models.Published, found: list[hours.Summary]
) -> Iterator[dict]:
    """A plan and a section through the largest standing change, or through the best coverage."""
    grid, model = site.layout.grid, models.load(db, published)
    field = cache(lambda name: model.field(name, grid, site.velocity))
    observed = is_observed(field, site.settings.alerts.observed)
    change = field("change_since_baseline")
    known = is_known("change_since_baseline", change, observed)
    size = np.where(known, np.abs(change), 0)
    node = np.unravel_index(np.argmax(size) if size.any() else np.argmin(field("detectable")), grid.shape)
    classes = np.where(known, np.digitize(change, _levels(site)), -1)
    share = _MOST_DOTS / max(sum(each.located for each in found), 1)
    places = np.reshape(
        [at for each in found for at in hours.places(db, each, ceil(share * each.located))], (-1, 3)
    )
    step, low, high = _WIDTH / grid.shape[0], np.array(grid.origin), grid.origin + grid.extent
    for title, across, upward in (("Plan", 2, 1), ("Section looking north", 1, 2)):
        flip, count = upward == 1 or grid.z == "up", grid.shape[upward]

        def drawn(points: Floats, upward: int = upward, flip: bool = flip, count: int = count) -> list:
            x, y = ((points - low) / grid.spacing + 0.5)[:, [0, upward]].T
            return (step * np.c_[x, count - y if flip else y]).round(1).tolist()

        plane = classes.take(node[across], across).T
        yield {
            "title": f"{title} at {'xyz'[across]} = {low[across] + grid.spacing * node[across]:.0f}",
            "width": _WIDTH,
            "height": round(step * count, 1),
            "cells": list(_runs(plane[::-1] if flip else plane, step)),
            "events": drawn(places),
            "sensors": drawn(grid.to_mine(site.layout.sensors)),
            "x": (low[0], high[0]),
            "y": ("xyz"[upward], *((high[upward], low[upward]) if flip else (low[upward], high[upward]))),
        }


def _runs(plane: Indices, step: float) -> Iterator[tuple[float, float, float, float, str]]:
    """Rectangles for the runs of observed nodes of one shade."""
    for row, shades in enumerate(plane.tolist()):
        column = 0
        for shade, run in groupby(shades):
            length = len(list(run))
            if shade >= 0:
                x, y, width, height = (round(step * each, 2) for each in (column, row, length, 1))
                yield x, y, width, height, _SHADES[shade]
            column += length
