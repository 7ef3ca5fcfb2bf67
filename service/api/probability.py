"""The full location probability of a stored event."""

from typing import Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from service.api.access import needs
from service.api.context import Service
from service.api.events import EventPath
from service.api.problems import Refusal, documented
from stopewatch.record import densities
from stopewatch.record.folder import Database
from stopewatch.settings.site_file import Likelihood

router = APIRouter(prefix="/v1/probability", tags=["events"])


class Ellipsoid(BaseModel):
    confidence: float
    half_lengths: list[float] = Field(description="Metres, longest first. It is centred on the expectation.")
    axes: list[list[float]] = Field(description="A unit vector for each.")


class Probability(BaseModel):
    """Points are x, y, z in mine coordinates. Most fields are null until it is done."""

    status: Literal["not_asked", "pending", "done", "failed"]
    likelihood: Likelihood | None = None
    reason: str | None = Field(default=None, description="Why it failed.")
    best: list[float] | None = None
    time: str | None = Field(default=None, description="Origin time at the best point.")
    expectation: list[float] | None = None
    covariance: list[list[float]] | None = None
    ellipsoids: list[Ellipsoid] | None = None
    volume: float | None = Field(
        default=None, description="Integral of the density over its peak, cubic metres."
    )
    flags: list[Literal["on_boundary", "several_modes", "not_converged", "poor_fit"]] | None = None
    scatter: list[list[float]] | None = Field(default=None, description="Points drawn from the density.")


def _revision(db: Database, event_id: str) -> int:
    if (seq := densities.current_seq(db, event_id)) is None:
        raise Refusal(404, "no event has this id", "id")
    return seq


@router.get("/{id:path}", dependencies=[needs("read")], response_model=Probability, responses=documented(404))
def get_probability(service: Service, event_id: EventPath) -> Any:
    """It is found unasked for an event whose quick location is doubtful."""
    with service.folder.reading() as db:
        return densities.get(db, _revision(db, event_id))


@router.post(
    "/{id:path}",
    status_code=202,
    dependencies=[needs("operate")],
    response_model=Probability,
    responses=documented(404, 429),
)
def ask_probability(service: Service, event_id: EventPath, likelihood: Likelihood | None = None) -> Any:
    """Have it found, in the present model. This changes neither the event's own location nor the model."""
    chosen = likelihood or service.site.settings.location.likelihood
    with service.folder.writing() as db:
        if not densities.ask(db, seq := _revision(db, event_id), chosen, by_hand=True):
            raise Refusal(429, f"{densities.MOST_WAITING} events are already waiting for this")
        return densities.get(db, seq)
