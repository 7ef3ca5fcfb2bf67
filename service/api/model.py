"""The velocity model, now or as it was."""

import io
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import BaseModel, Field

from service.api.access import needs
from service.api.context import Context, Service
from service.api.events import seconds
from service.api.paging import Page, is_unchanged
from service.api.planes import Cut
from service.api.problems import Refusal, documented
from stopewatch.arrays import Floats, Mask
from stopewatch.events import Time, format_time
from stopewatch.exports.tables import CHANGES, is_known, is_observed
from stopewatch.model import FieldName
from stopewatch.record import models
from stopewatch.record.models import Published

router = APIRouter(prefix="/v1/model", tags=["model"], dependencies=[needs("read")])
CONDITIONAL = documented(404) | {304: {"description": "The `If-None-Match` tag is still current."}}


class Snapshot(BaseModel):
    model_version: int
    time: str | None = Field(description="The event time that the model stands for.")


class Plane(Snapshot):
    field: FieldName
    axis: Literal["x", "y", "z"]
    position: float = Field(description="Of the plane of nodes nearest to the one asked for.")
    row_axis: Literal["x", "y"]
    column_axis: Literal["y", "z"]
    rows: list[float] = Field(description="Mine coordinates.")
    columns: list[float]
    values: list[list[float | None]] = Field(
        description="By row, then column. A change is null where not observed."
    )
    observed: list[list[bool]]


@dataclass(frozen=True)
class Moments:
    """The model that is asked for, and the one to subtract from it."""

    service: Context
    at: float | None
    since: float | None

    def find(self) -> list[Published]:
        db, found = self.service.folder.db, []
        for name, time in [("at", self.at)] + [("since", self.since)] * (self.since is not None):
            if not (published := models.find(db, time)):
                if time is None:
                    raise Refusal(503, "the first model is still being made")
                raise Refusal(404, "no model is as old as that; /v1/model/history lists them", name)
            found.append(published)
        return found

    def read(self, name: FieldName, published: Published) -> Floats:
        return _field(_Key(self.service, published), name)

    def values(self, name: FieldName, found: list[Published]) -> Floats:
        fields = [self.read(name, published) for published in found]
        return fields[0] - fields[1] if len(fields) > 1 else fields[0]

    def observed(self, found: list[Published]) -> Mask:
        limit = self.service.site.settings.alerts.observed
        return np.logical_and.reduce(
            [is_observed(partial(self.read, published=each), limit) for each in found]
        )


class _Key:
    """Caches by the model's tag."""

    def __init__(self, service: Context, published: Published) -> None:
        self.service, self.published = service, published

    def __hash__(self) -> int:
        return hash(self.published.tag)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.published.tag == other.published.tag


@lru_cache(maxsize=10)
def _field(key: _Key, name: FieldName) -> Floats:
    site = key.service.site_at(key.published.version)
    return models.load(key.service.folder.db, key.published).field(name, site.layout.grid, site.velocity)


async def _moments(
    service: Service,
    at: Annotated[Time | None, Query(description="The newest model that is no later than this.")] = None,
    since: Annotated[Time | None, Query(description="Subtract the field as it was at this time.")] = None,
) -> Moments:
    return Moments(service, seconds(at), seconds(since))


When = Annotated[Moments, Depends(_moments)]


def snapshot(published: Published) -> dict[str, Any]:
    return {
        "model_version": published.version,
        "time": None if published.time is None else format_time(published.time),
    }


def model_headers(found: list[Published]) -> dict[str, str]:
    headers = {"ETag": '"' + "-".join(each.tag for each in found) + '"', "Cache-Control": "private, no-cache"}
    return headers | {
        "X-Model-Version": str(found[0].version),
        "X-Model-Time": snapshot(found[0])["time"] or "",
    }


@router.get("/history", response_model=Page[Snapshot])
def list_snapshots(service: Service) -> Any:
    """The models that can be asked for with `at` and `since`, oldest first."""
    return {"items": [snapshot(published) for published in models.history(service.folder.db)]}


@router.get(
    "/{field}.npy",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}, **CONDITIONAL},
)
def get_field(request: Request, field: FieldName, when: When) -> Response:
    """A float32 array of the grid's shape, in NumPy's format. Read `change` beside `detectable`."""
    with when.service.folder.reading():
        headers = model_headers(found := when.find())
        if is_unchanged(request, headers["ETag"]):
            return Response(status_code=304, headers=headers)
        np.save(buffer := io.BytesIO(), when.values(field, found))
    return Response(buffer.getvalue(), headers=headers, media_type="application/octet-stream")


@router.get("/{field}/plane", response_model=Plane, responses=CONDITIONAL)
def get_plane(
    request: Request,
    field: FieldName,
    when: When,
    cut: Cut,
) -> Response:
    """A plan or a section of a field."""
    with when.service.folder.reading():
        headers = model_headers(found := when.find())
        if is_unchanged(request, headers["ETag"]):
            return Response(status_code=304, headers=headers)
        values, observed = cut.of(when.values(field, found)), cut.of(when.observed(found))
    shown: Any = values.astype(float).round(2 if field.startswith("v") else 5).astype(object)
    if field in CHANGES:
        shown[~is_known(field, values, observed)] = None
    row_axis, column_axis = (name for name in "xyz" if name != cut.axis)
    plane = snapshot(found[0]) | {"field": field, "axis": cut.axis, "position": cut.position}
    plane |= {"row_axis": row_axis, "column_axis": column_axis, "rows": cut.rows}
    plane |= {"columns": cut.columns, "values": shown.tolist(), "observed": observed.tolist()}
    return Response(Plane(**plane).model_dump_json(), headers=headers, media_type="application/json")
