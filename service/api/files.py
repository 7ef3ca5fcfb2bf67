"""Pick files in, by upload."""

from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field

from service.api import bodies
from service.api.access import needs
from service.api.context import Context, Service
from service.api.events import Receipt, parsing, store
from service.api.intake import stored_arrival
from service.api.problems import Refusal, documented
from stopewatch.events import Name, first_arrival, format_time
from stopewatch.files.text import FileError, TooLarge
from stopewatch.readers.picks import read_events
from stopewatch.readers.rules import Reading, Rules
from stopewatch.settings.files import Spelling

router = APIRouter(prefix="/v1/files", tags=["events"], dependencies=[needs("ingest")])
BYTES = "application/octet-stream"
_BODY = {"required": True, "content": {BYTES: {"schema": {"type": "string", "format": "binary"}}}}
UPLOAD: dict[str, Any] = {
    "status_code": 202,
    "responses": documented(400, 408, 409, 413, 429)
    | {415: documented(415)[415] | {"description": f"The body is not {BYTES}, plain or gzipped."}},
    "openapi_extra": {"requestBody": _BODY},
}


class FileReceipt(Receipt):
    ids: list[str] = Field(description="Of the file's events, oldest first.")
    notes: list[str] = Field(description="What was left out or settled, and sensors that the site lacks.")


class Taken(BaseModel):
    time: str | None = Field(description="Of the first arrivals of the event that has the id, if one has.")


def _ingest(service: Context, body: bytearray, spelling: Spelling) -> FileReceipt:
    limits = service.site.settings.limits
    reading = Reading(Rules.of(service.site).spelled(spelling), limits.body_bytes)
    try:
        events = list(islice(read_events(bytes(body), reading), limits.events_per_request + 1))
        if len(events) > limits.events_per_request:
            raise TooLarge(f"it holds more than {limits.events_per_request} events")
    except TooLarge as error:
        raise Refusal(413, f"{error}; `stopewatch send` takes files of any size", "body") from None
    except FileError as error:
        raise Refusal(422, str(error), "body") from None
    events.sort(key=lambda event: first_arrival(event) or 0)
    receipt = store(service, [(event, event.model_dump_json(exclude_none=True)) for event in events])
    ids = [event.id for event in events]
    return FileReceipt(stored=receipt.stored, repeated=receipt.repeated, ids=ids, notes=reading.notes())


@router.post("", **UPLOAD)
async def upload_file(
    request: Request, service: Service, spelling: Annotated[Spelling, Query()]
) -> FileReceipt:
    """Store the events of one pick file, all or none. The body is the file, and its content shows its format.

    The formats are JSON, JSON Lines, CSV, xlsx, QuakeML, SeisComP XML, NLLOC_OBS, NonLinLoc .hyp, hypoDD
    phases, VELEST .cnv and SEG-Y. The parameters override the keys of the same names in the site's `[files]`.
    """
    bodies.require_type(request, BYTES)
    async with bodies.raw_body(request, service, service.site.settings.limits.body_bytes) as body, parsing:
        return await run_in_threadpool(_ingest, service, body, spelling)


@router.get("/rules")
def get_rules(service: Service) -> Rules:
    """How this site's pick files are read. `stopewatch send` asks, and reads them on its own machine."""
    return Rules.of(service.site)


@router.get("/taken")
def get_taken(service: Service, event_id: Annotated[Name, Query(alias="id")]) -> Taken:
    """Whether an id is taken. `stopewatch send` asks before it lets one event replace another."""
    arrival = stored_arrival(service, event_id)
    return Taken(time=None if arrival is None else format_time(arrival / 1e6))
