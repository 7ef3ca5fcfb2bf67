"""Stored events and models, on their way into files. Events come a page at a time, so memory stays flat."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from service.outputs.stored_mine import StoredMine
from stopewatch.exports import grids, quakeml
from stopewatch.exports.tables import model_fields
from stopewatch.mine.geographic import Geographic
from stopewatch.mine.site import Site
from stopewatch.record import events, models

_PAGE = 1000


def every_event(service: StoredMine, query: events.Query) -> Iterator[list[dict[str, Any]]]:
    """Pages of the selected events, newest first."""
    after = None
    while True:
        part = events.bounded(service.folder.db, query, after) if query.box else query
        if rows := events.page(service.folder.db, part, after, _PAGE):
            yield rows
        if (after := rows[-1]["key"] if len(rows) == _PAGE else part.oldest) is None:
            return


def volume_of(service: StoredMine, published: models.Published) -> grids.Volume:
    site = service.site_at(published.version)
    fields = model_fields(models.load(service.folder.db, published), site)
    return grids.Volume(site.name, site.layout.grid, fields, published.version, published.time)


def earth_of(site: Site) -> Geographic | None:
    placed = site.settings.geographic
    return Geographic(placed, site.layout.grid.z) if placed else None


def with_picks(service: StoredMine, summaries: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for summary in summaries:
        with service.folder.reading() as db:
            detail = events.get(db, summary["id"])
        yield detail or summary


def events_as_quakeml(service: StoredMine, query: events.Query) -> Iterator[bytes]:
    summaries = chain.from_iterable(every_event(service, query))
    return quakeml.quakeml(with_picks(service, summaries), earth_of(service.site))
