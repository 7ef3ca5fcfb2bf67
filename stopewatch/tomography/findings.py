"""A tomogram's caves and anisotropy in the mine's terms, and what has changed since an earlier one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stopewatch.anisotropy import Fabric
from stopewatch.arrays import Floats, Mask
from stopewatch.grid import Grid
from stopewatch.mine.orientations import bearing
from stopewatch.tomography.caves import Cave
from stopewatch.tomography.resolution import SURE


@dataclass(frozen=True)
class Difference:
    change: Floats  # relative; NaN where either period has too few rays
    error: Floats
    significant: Mask


def difference(
    vp: Floats, error: Floats, earlier_vp: Floats, earlier_error: Floats, covered: Mask
) -> Difference:
    """Each error includes the rock that its period's rays left unseen, which new rays may merely reveal."""
    both = np.where(covered, np.hypot(error, earlier_error), np.nan)
    significant = np.abs(np.log(vp / earlier_vp)) > SURE * both
    return Difference(
        change=np.where(covered, vp / earlier_vp - 1, np.nan), error=both, significant=significant
    )


def triangles_of(caves: list[Cave], grid: Grid) -> tuple[Floats, Mask]:
    """Of all the caves, in mine coordinates and wound outward; and which of them the rays hold."""
    surfaces = [cave.surface(grid.spacing) for cave in caves]
    triangles = grid.to_mine(np.concatenate([each.vertices[each.faces] for each in surfaces]))
    constrained = np.concatenate([each.constrained[each.faces].all(axis=1) for each in surfaces])
    return triangles if grid.z == "up" else triangles[:, ::-1], constrained


def describe_cave(cave: Cave, grid: Grid, earlier: list[dict[str, Any]] | None) -> dict[str, Any]:
    """Metres and cubic metres. `earlier` has the same of another period's caves."""
    surface = cave.surface(grid.spacing)
    facts: dict[str, Any] = {
        "centre": grid.to_mine(cave.centre).round(1).tolist(),
        "volume": round(surface.volume),
        "volume_error": round(surface.volume_error),
        "back": grid.to_mine(surface.vertices[surface.top]).round(1).tolist(),
        "back_error": round(float(surface.errors[surface.top]), 1),
        "back_constrained": bool(surface.constrained[surface.top]),
        "constrained_share": round(float(surface.constrained.mean()), 2),
    }
    if earlier is None:
        return facts
    # It has grown from the caves whose middles it now holds.
    parents = [each for each in earlier if cave.outside(grid.to_local([each["centre"]]))[0][0] < 0]
    growth = {
        "volume": facts["volume"] - sum(each["volume"] for each in parents),
        "volume_error": round(np.linalg.norm([each["volume_error"] for each in (facts, *parents)]).item()),
        "rise": None,
        "rise_error": None,
    }
    if parents:
        up = 1 if grid.z == "up" else -1
        highest = max(parents, key=lambda each: up * each["back"][2])
        growth["rise"] = round(up * (facts["back"][2] - highest["back"][2]), 1)
        growth["rise_error"] = round(float(np.hypot(facts["back_error"], highest["back_error"])), 1)
    return facts | {"growth": growth}


def describe_fabric(fabric: Fabric) -> dict[str, Any]:
    """The slow axis is the pole of a foliation. Its angles are those of a pick's direction."""
    azimuth, dip = bearing(-fabric.slow_axis)
    return {
        "strength": round(fabric.strength, 4),
        "strength_std": round(fabric.strength_std, 4),
        "azimuth": azimuth,
        "dip": dip,
        "axis_std_degrees": round(fabric.axis_std_degrees, 1),
    }
