"""This module divides a mine into the areas for which a report gives results."""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.mine.site import Site
from stopewatch.settings.site_file import Thresholds

_STRAYS = 0.02  # On each side, this fraction of the events may lie outside the box that is taken as the mine.


@dataclass(frozen=True, kw_only=True)
class Area:
    name: str
    nodes: Indices  # These are flat indices into a monitor's fields.
    thresholds: Thresholds


def node_places(site: Site, nodes: Indices) -> Floats:
    """Return the mine coordinates, in metres, of flat indices into a monitor's fields."""
    return site.layout.grid.positions(nodes) + site.layout.grid.origin


def areas_of(site: Site, sources: Floats) -> list[Area]:
    """Return an area for each zone, and one for the rest of the box around the sensors and the sources.

    `sources` is (events, 3), in mine coordinates. Rows of NaN are ignored.
    """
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
