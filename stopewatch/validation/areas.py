"""The parts of a mine that a report has a row for."""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.mine.site import Site
from stopewatch.settings.site_file import Thresholds

_STRAYS = 0.02  # On each side, this share of the events may lie beyond the box of the mine.


@dataclass(frozen=True, kw_only=True)
class Area:
    name: str
    nodes: Indices  # These are flat indices into a monitor's fields.
    thresholds: Thresholds


def node_places(site: Site, nodes: Indices) -> Floats:
    """In mine coordinates."""
    return site.layout.grid.positions(nodes) + site.layout.grid.origin


def areas_of(site: Site, sources: Floats) -> list[Area]:
    """Each zone, and then the rest of the box around the sensors and these sources, in mine coordinates."""
    grid = site.layout.grid
    in_mine_order = grid.turn_field(np.arange(grid.size).reshape(grid.shape)).ravel()
    areas = [
        Area(name=zone.name, nodes=in_mine_order[zone.nodes(grid)], thresholds=zone.thresholds)
        for zone in site.zones
    ]
    corners = np.vstack(
        [grid.to_mine(site.layout.sensors), np.nanquantile(sources, [_STRAYS, 1 - _STRAYS], 0)]
    )
    places = node_places(site, np.arange(grid.size))
    rest = np.all(
        (places >= corners.min(0) - grid.spacing) & (places <= corners.max(0) + grid.spacing), axis=1
    )
    for area in areas:
        rest[area.nodes] = False
    if rest.any():
        name = "outside the zones" if areas else "the whole mine"
        areas.append(Area(name=name, nodes=np.flatnonzero(rest), thresholds=site.settings.alerts))
    return areas
