"""Velocity change from noise as a field: recently, in a blast's drop, and in its lasting offset."""

import threading
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from service.api.context import Context, Service
from service.api.events import seconds
from service.api.planes import Cut
from service.api.problems import Refusal, documented
from stopewatch.events import Time
from stopewatch.exports import grids
from stopewatch.mine.site import Site
from stopewatch.noise import maps
from stopewatch.noise.aftermath import SAME_ROUND
from stopewatch.noise.maps import ChangeMap, Kind, NoMap
from stopewatch.record import events, noise
from stopewatch.record.folder import DataFolder

router = APIRouter(prefix="/maps")  # within that of /v1/noise
_TYPES = {"vti": "application/octet-stream", "csv": "text/csv", "nc": "application/x-netcdf"}
_inverting = threading.Lock()  # the dashboard asks for three planes of one map at once


class NoiseMap(BaseModel):
    before: list[str] = Field(description="The start and the end of the hours that are the reference.")
    after: list[str]
    pairs: int
    mean_free_path: float
    observed_share: float = Field(description="Of the grid.")
    strongest: list[float] | None = Field(
        description="x, y, z of the likeliest local change, if beyond chance."
    )
    score: float = Field(description="Of the likeliest place, in standard deviations.")


class NoisePlane(BaseModel):
    map: NoiseMap | None
    reason: str | None = Field(description="Why there is no map. Then nothing is observed.")
    caution: float
    axis: Literal["x", "y", "z"]
    position: float
    rows: list[float] = Field(description="Mine coordinates, along the first of the other two axes.")
    columns: list[float]
    values: list[list[float | None]] = Field(description="Relative change of Vs. Null where not observed.")
    observed: list[list[bool]]


@lru_cache(maxsize=4)
def _inverted(folder: DataFolder, site: Site, before: tuple, after: tuple, revision: int) -> ChangeMap | str:
    try:
        return noise.change_map(folder.db, site, list(before), list(after))
    except NoMap as error:
        return str(error)


def _asked(service: Context, kind: Kind, time: float | None) -> tuple[ChangeMap, list[int], list[int]]:
    with _inverting, service.folder.reading() as db:
        blast, until = time, time or np.inf
        if kind != "recent":
            if time is None and (newest := events.blast_after(db, -1e12, last=True)):
                blast = newest["time"]
            following = events.blast_after(db, blast + SAME_ROUND) if blast else None
            until = following["time"] if following else np.inf
        before, after = maps.periods(kind, noise.hours(db), blast, until)
        found = _inverted(service.folder, service.site, tuple(before), tuple(after), noise.revision(db))
    if isinstance(found, str):
        raise NoMap(found)
    return found, before, after


def _or_refused(service: Context, kind: Kind, time: float | None) -> tuple[ChangeMap, list[int], list[int]]:
    try:
        return _asked(service, kind, time)
    except NoMap as error:
        raise Refusal(404, str(error), "kind") from None


async def _moment(
    time: Annotated[
        Time | None, Query(description="Of the blast; or the end of `recent`. By default the newest.")
    ] = None,
) -> float | None:
    return seconds(time)


Moment = Annotated[float | None, Depends(_moment)]


@router.get(
    "/{kind}.{format}",
    response_class=StreamingResponse,
    responses={200: {"content": {kind: {} for kind in _TYPES.values()}}, **documented(404)},
)
def export_noise_map(service: Service, kind: Kind, format: Literal["vti", "csv", "nc"], time: Moment) -> Any:
    """`change`, `change_std` and `observed`, as VTK image data, a block model, or NetCDF."""
    found, _, after = _or_refused(service, kind, time)
    volume = grids.Volume(service.site.name, service.site.layout.grid, found.fields(), 0, after[-1])
    headers = {"Content-Disposition": f'attachment; filename="noise-{kind}.{format}"'}
    return StreamingResponse(grids.FORMATS[format](volume), headers=headers, media_type=_TYPES[format])


@router.get("/{kind}", response_model=NoiseMap, responses=documented(404))
def get_noise_map(service: Service, kind: Kind, time: Moment) -> Any:
    """What a map compares, how much of the mine it sees, and where the change is likeliest."""
    return maps.described(*_or_refused(service, kind, time))


@router.get("/{kind}/plane", response_model=NoisePlane)
def get_noise_plane(
    service: Service,
    kind: Kind,
    time: Moment,
    cut: Cut,
) -> Any:
    """A plan or a section of a map."""
    values: Any
    try:
        found, before, after = _asked(service, kind, time)
        facts, reason, values = maps.described(found, before, after), None, cut.of(found.change)
    except NoMap as error:
        facts, reason, values = None, str(error), np.full((len(cut.rows), len(cut.columns)), np.nan)
    return {
        **{"map": facts, "reason": reason, "caution": service.site.settings.noise.caution},
        **{"axis": cut.axis, "position": cut.position, "rows": cut.rows, "columns": cut.columns},
        "values": np.where(np.isnan(values), np.array(None), values.astype(float).round(7)).tolist(),
        "observed": np.isfinite(values).tolist(),
    }
