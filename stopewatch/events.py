"""Events as a mine's seismic system sends them."""

import re
import unicodedata
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WithJsonSchema,
    model_validator,
)

MAX_PICKS = 2000
WITHDRAWN = "withdrawn"  # This is the reason of an event that its sender has taken back.
# This says how an event was detected and located.
Method = Literal["picks", "automatic_picks", "amplitudes", "noise"]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]|[+-]\d\d:\d\d)")
_FIRST_ARRIVAL = re.compile(r"[ie]?([ps])([gnb1*]|[ _-]?wave)?")


def to_microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


def from_microseconds(count: int) -> datetime:
    return _EPOCH + timedelta(microseconds=count)


def format_time(time: datetime | float) -> str:
    """Return RFC 3339 in UTC, to the microsecond, from a datetime or seconds since 1970."""
    if not isinstance(time, datetime):
        time = from_microseconds(round(time * 1e6))
    return time.astimezone(UTC).isoformat(timespec="microseconds")[:-6] + "Z"


def first_phase(name: str) -> str | None:
    """Return P or S for any name of a first arrival, such as Pg, iP or "S wave"."""
    first = _FIRST_ARRIVAL.fullmatch(unicodedata.normalize("NFKC", name).strip().rstrip(".").lower())
    return first[1].upper() if first else None


def _spelled_out(value: object) -> object:
    if isinstance(value, datetime) or (isinstance(value, str) and _RFC_3339.fullmatch(value)):
        return value
    raise ValueError("a time must be RFC 3339 with a zone, such as 2026-03-02T00:02:21.720294Z")


def _in_range(time: datetime) -> datetime:
    if not 1900 <= time.year < 2200:
        raise ValueError("the year must be from 1900 to 2199")
    return time


def _addressable(name: str) -> str:
    if any(part in ("", ".", "..") for part in name.split("/")):
        raise ValueError("an id must work in a URL: no empty, '.' or '..' part between slashes")
    return name


Time = Annotated[
    AwareDatetime,
    BeforeValidator(_spelled_out),
    AfterValidator(_in_range),
    PlainSerializer(format_time, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]+$")]
EventId = Annotated[Name, AfterValidator(_addressable)]
Coordinate = Annotated[float, Field(strict=True, ge=-1e9, le=1e9)]


class Strict(BaseModel):
    """Input that refuses unknown keys and non-finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Pick(Strict):
    """One arrival at one sensor."""

    sensor: Name
    phase: Literal["P", "S"]
    time: Time
    sigma: float | None = Field(
        default=None, strict=True, ge=1e-7, le=10, description="Standard error, seconds."
    )
    azimuth: float | None = Field(
        default=None,
        strict=True,
        ge=0,
        le=360,
        description="Of a P ray at the sensor, degrees clockwise from +y.",
    )
    dip: float | None = Field(
        default=None,
        strict=True,
        ge=-90,
        le=90,
        description="Of the same line, degrees below the horizontal.",
    )
    angle_sigma: float | None = Field(
        default=None, strict=True, ge=0.1, le=45, description="Standard error of that line, degrees."
    )

    @model_validator(mode="after")
    def _whole_direction(self) -> Self:
        if (self.azimuth is None) != (self.dip is None) or (self.dip is not None and self.phase != "P"):
            raise ValueError("azimuth and dip come together, and only on a P pick")
        if self.angle_sigma is not None and self.dip is None:
            raise ValueError("angle_sigma goes only with azimuth and dip")
        return self


class Source(Strict):
    """The surveyed place of a blast, in mine coordinates, and its firing time if that is known."""

    x: Coordinate
    y: Coordinate
    z: Coordinate
    time: Time | None = None
    sigma: float | None = Field(
        default=None, strict=True, ge=0, le=10, description="Standard error of `time`, seconds; else learnt."
    )


class Event(Strict):
    """The picks of one seismic event or blast."""

    id: EventId
    picks: list[Pick] = Field(max_length=MAX_PICKS)
    source: Source | None = None
    kind: Literal["event", "blast"] | None = Field(
        default=None, description="Defaults to `blast` with a `source`, and to `event` without."
    )
    magnitude: float | None = Field(default=None, strict=True, ge=-10, le=10)
    energy: float | None = Field(
        default=None, strict=True, ge=0, le=1e20, description="Radiated energy, joules."
    )

    def _canonical(self) -> str:
        """Return JSON that is equal for equal events, however their times and picks were written."""
        picks = sorted(self.picks, key=lambda pick: (pick.sensor, pick.phase, pick.time, pick.sigma or 0))
        return self.model_copy(update={"picks": picks}).model_dump_json(exclude_none=True)


def same_event(first: Event, second: Event) -> bool:
    return first._canonical() == second._canonical()


def kind_of(event: Event) -> str:
    return event.kind or ("blast" if event.source else "event")


def first_arrival(event: Event) -> int | None:
    """Return the picks' lower quartile in microseconds since 1970, which one mispick cannot move."""
    times = sorted(pick.time for pick in event.picks)
    return to_microseconds(times[len(times) // 4]) if times else None
