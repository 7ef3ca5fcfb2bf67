"""Amendments: what has changed in the mine since the site file was written, and the site that results."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
import psutil
from pydantic import Field, model_validator

from stopewatch.arrays import Array, Indices
from stopewatch.events import Coordinate, EventId, Name, Strict, Time
from stopewatch.geology.solids import box_triangles, nodes_inside
from stopewatch.mine import new_reference
from stopewatch.mine.site import Excavation, Layout, Site, memory_needed
from stopewatch.settings.site_file import Box, Point, Speed

MAX_TRIANGLES = 50_000
# A void or fill that states no Vp and Vs has these. First arrivals go around anything so slow.
VOID_VELOCITIES = (1700.0, 1000.0)
REFERENCE = "the reference model"  # This is the subject of the amendments that replace it.


class PlaceSensor(Strict):
    """A new sensor, or a new place for a known one."""

    id: EventId
    kind: Literal["add_sensor", "resurvey_sensor"]
    sensor: Name
    x: Coordinate
    y: Coordinate
    z: Coordinate
    time: Time | None = Field(default=None, description="Since when it is there. Leave out if it always was.")


class RetireSensor(Strict):
    """A sensor whose picks are not used from `time` on."""

    id: EventId
    kind: Literal["retire_sensor"]
    sensor: Name
    time: Time


class DeclareSolid(Strict):
    """A void or fill, from `time` on. It replaces an earlier amendment of the same name."""

    id: EventId
    kind: Literal["solid"]
    name: Name
    time: Time
    vp: Speed
    vs: Speed
    box: Box | None = None
    triangles: (
        Annotated[list[tuple[Point, Point, Point]], Field(min_length=4, max_length=MAX_TRIANGLES)] | None
    ) = Field(default=None, description="A closed surface, in mine coordinates. It is not listed back.")

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if self.vs >= self.vp:
            raise ValueError("vs must be below vp")
        return self


class RemoveSolid(Strict):
    """Takes back a solid that was never mined, or not yet. The rock is again what the site file says."""

    id: EventId
    kind: Literal["remove_solid"]
    name: Name
    time: Time | None = Field(default=None, description="From when. Leave out for at once.")


class ReplaceReference(Strict):
    """A new reference model, such as a tomogram. Voids and fill stay as they are."""

    id: EventId
    kind: Literal["reference"]
    model: str = Field(default="", description="An npz file of vp and vs, in base64. It is not listed back.")
    time: Time | None = Field(default=None, description="From when. Leave out for at once.")


Amendment = PlaceSensor | RetireSensor | DeclareSolid | RemoveSolid | ReplaceReference
KINDS: dict[str, type[Amendment]] = {
    "add_sensor": PlaceSensor,
    "resurvey_sensor": PlaceSensor,
    "retire_sensor": RetireSensor,
    "solid": DeclareSolid,
    "remove_solid": RemoveSolid,
    "reference": ReplaceReference,
}


class Unfit(ValueError):
    """An amendment that does not fit the site. The arguments are the cause and the field."""


def subject_of(amendment: Amendment) -> str:
    """What it amends. Amendments with the same subject come into force in the order of their declaration."""
    if isinstance(amendment, ReplaceReference):
        return REFERENCE
    if isinstance(amendment, DeclareSolid | RemoveSolid):
        return f"solid {amendment.name}"
    return f"sensor {amendment.sensor}"


def nodes_of(amendment: Amendment, site: Site, *, strict: bool = False) -> Array:
    """The grid nodes that an amendment fills, or a reference's values on them all. May raise `Unfit`."""
    grid = site.layout.grid
    if isinstance(amendment, ReplaceReference):
        try:
            return new_reference.decode(amendment.model, grid)
        except ValueError as error:
            raise Unfit(str(error), "model") from None
    if isinstance(amendment, DeclareSolid):
        if (amendment.box is None) == (amendment.triangles is None):
            raise Unfit("give either box or triangles", "box")
        try:
            shape = box_triangles(amendment.box) if amendment.box else np.array(amendment.triangles)
            return nodes_inside(shape, grid, strict=strict)
        except ValueError as error:
            raise Unfit(str(error), "box" if amendment.box else "triangles") from None
    if isinstance(amendment, PlaceSensor) and not grid.contains(
        grid.to_local([amendment.x, amendment.y, amendment.z])
    ):
        top = (grid.origin + grid.extent).tolist()
        raise Unfit(f"the sensor lies outside the grid, which spans {list(grid.origin)} to {top}", "x")
    return np.empty(0, dtype=int)


def check_sensor(amendment: PlaceSensor | RetireSensor, site: Site, earlier: list[Amendment]) -> None:
    """Raise `Unfit` unless it can follow the amendments declared before it."""
    layout, name = _with_sensors(site.layout, earlier), amendment.sensor
    working = name in layout.sensor_ids and name not in layout.retired
    if amendment.kind != "add_sensor":
        if not working:
            raise Unfit(
                f"the sensor {name!r} is {'retired' if name in layout.retired else 'unknown'}", "sensor"
            )
    elif working:
        raise Unfit(f"the sensor {name!r} exists; resurvey it instead", "sensor")
    elif name in layout.retired and amendment.time is None:
        raise Unfit("a retired sensor needs the time from which it is back", "time")
    elif memory_needed(_with_sensors(layout, [amendment]), site.settings.ensemble.members) > (
        psutil.virtual_memory().total
    ):
        raise Unfit("this machine has no memory for the tables of one more sensor", "sensor")


def amended(site: Site, amendments: Sequence[tuple[Amendment, Array]]) -> Site:
    """Apply amendments to the `site` of the site file.

    Each comes with what `nodes_of` gives for it, and they are in the order in which they came into force.
    """
    if not amendments:
        return site
    filed = site.velocity.copy()
    for each, values in amendments:
        if isinstance(each, ReplaceReference):
            site = replace(
                site, velocity=np.where(site.domains.mined, site.velocity, values), reference=each.id
            )
    solids: dict[str, tuple[DeclareSolid, Indices]] = {}
    for each, nodes in amendments:
        if isinstance(each, DeclareSolid):
            solids[each.name] = each, nodes
        elif isinstance(each, RemoveSolid):
            solids.pop(each.name, None)
    grid, velocity, excavations = site.layout.grid, site.velocity.copy() if solids else site.velocity, []
    for solid, nodes in sorted(solids.values(), key=lambda pair: pair[0].time):
        velocity.reshape(2, -1)[:, nodes] = filed.reshape(2, -1)[:, nodes] = [[solid.vp], [solid.vs]]
        places = grid.positions(nodes)
        excavations.append(
            Excavation(
                solid.time.timestamp(), places.min(axis=0) - grid.spacing, places.max(axis=0) + grid.spacing
            )
        )
    layout = _with_sensors(site.layout, [each for each, _ in amendments])
    layout = replace(layout, excavations=excavations)
    inside = np.concatenate([site.solid_nodes, *(nodes for _, nodes in solids.values())])
    return replace(
        site,
        layout=layout,
        velocity=velocity,
        solid_nodes=inside,
        filed_velocity=filed if site.reference else None,
    )


def _with_sensors(layout: Layout, amendments: list[Amendment]) -> Layout:
    """New sensors go last and retired ones stay, so that a sensor's number never changes."""
    places = dict(zip(layout.sensor_ids, layout.sensors, strict=True))
    delays, placed, retired = dict(layout.delays), dict(layout.placed), dict(layout.retired)
    for each in amendments:
        if isinstance(each, RetireSensor):
            retired[each.sensor] = each.time.timestamp()
        elif isinstance(each, PlaceSensor):
            places[each.sensor] = layout.grid.to_local([each.x, each.y, each.z])
            delays.pop(each.sensor, None)
            retired.pop(each.sensor, None)
            placed |= {each.sensor: each.time.timestamp()} if each.time else {}
    sensors = np.array(list(places.values()))
    return replace(
        layout, sensor_ids=list(places), sensors=sensors, delays=delays, placed=placed, retired=retired
    )
