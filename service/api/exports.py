"""The model, the events and a shift report, as files for other programs and for people."""

import time
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse

from service.api.access import needs
from service.api.context import Context, Service
from service.api.events import Selection, every_event, seconds
from service.api.model import CONDITIONAL, Moments, model_headers
from service.api.paging import is_unchanged
from service.api.problems import Refusal
from service.api.report import shift_report
from stopewatch.errors import StopewatchError
from stopewatch.events import Time
from stopewatch.exports import grids, quakeml
from stopewatch.exports.tables import model_fields
from stopewatch.mine.geographic import Geographic
from stopewatch.mine.site import Site
from stopewatch.record import events, models

router = APIRouter(prefix="/v1", tags=["exports"], dependencies=[needs("read")])
_TYPES = {"vti": "application/octet-stream", "csv": "text/csv", "nc": "application/x-netcdf"}
XML = "application/xml"


def volume_of(service: Context, published: models.Published) -> grids.Volume:
    site = service.site_at(published.version)
    fields = model_fields(models.load(service.folder.db, published), site)
    return grids.Volume(site.name, site.layout.grid, fields, published.version, published.time)


def earth_of(site: Site) -> Geographic | None:
    placed = site.settings.geographic
    return Geographic(placed, site.layout.grid.z) if placed else None


def with_picks(service: Context, summaries: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for summary in summaries:
        with service.folder.reading() as db:
            detail = events.get(db, summary["id"])
        yield detail or summary


def events_as_quakeml(service: Context, query: events.Query) -> Iterator[bytes]:
    summaries = chain.from_iterable(every_event(service, query))
    return quakeml.quakeml(with_picks(service, summaries), earth_of(service.site))


@router.get(
    "/model.{format}",
    response_class=StreamingResponse,
    responses={200: {"content": {kind: {} for kind in _TYPES.values()}}, **CONDITIONAL},
)
def export_model(
    request: Request,
    service: Service,
    format: Literal["vti", "csv", "nc"],
    at: Annotated[Time | None, Query(description="The newest model that is no later than this.")] = None,
) -> Response:
    """Every field in one file: VTK image data, a block model, or NetCDF."""
    with service.folder.reading():
        headers = model_headers(found := Moments(service, seconds(at), None).find())
        if is_unchanged(request, headers["ETag"]):
            return Response(status_code=304, headers=headers)
        volume = volume_of(service, found[0])
    headers["Content-Disposition"] = f'attachment; filename="model-{volume.version}.{format}"'
    return StreamingResponse(grids.FORMATS[format](volume), headers=headers, media_type=_TYPES[format])


@router.get("/events.xml", response_class=StreamingResponse, responses={200: {"content": {XML: {}}}})
def export_quakeml(service: Service, query: Selection) -> StreamingResponse:
    """The selected events as QuakeML, newest first, with their picks and their mine coordinates."""
    return StreamingResponse(events_as_quakeml(service, query), media_type=XML)


@router.get("/report.html", response_class=HTMLResponse)
def export_report(
    service: Service,
    start: Annotated[Time | None, Query(description="By default, 12 hours before the end.")] = None,
    end: Annotated[Time | None, Query(description="By default, now.")] = None,
) -> HTMLResponse:
    """A shift report as one file, which needs nothing else to be shown. Its times take the offset given."""
    try:
        return HTMLResponse(shift_report(service, start, end, time.time()))
    except StopewatchError as error:
        raise Refusal(422, str(error), "start") from None
