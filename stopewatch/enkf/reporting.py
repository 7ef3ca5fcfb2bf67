"""Each event's result: its final location, and what became of its picks."""

from dataclasses import replace

import numpy as np

from stopewatch import results
from stopewatch.arrays import Floats
from stopewatch.enkf.admission import Admitted
from stopewatch.enkf.ensemble import Ensemble
from stopewatch.enkf.prediction import Batch
from stopewatch.enkf.screening import Screened
from stopewatch.grid import Grid
from stopewatch.location.flags import POOR_FIT, Flag, near_boundary
from stopewatch.location.observation import Hypocentre
from stopewatch.location.robust import median
from stopewatch.mine.site import Site
from stopewatch.results import PickResult, Result


def report(
    admitted: list[Admitted], batch: Batch, screened: list[Screened], ensemble: Ensemble, site: Site
) -> dict[int, Result]:
    """Results by place, with residuals in the reference model and in the analysed `ensemble`."""
    logs = ensemble.logs()
    initial = batch.observed - batch.times(np.zeros_like(logs), site.layout.anisotropy)
    analysed = batch.observed - batch.times(logs, ensemble.anisotropy) - batch.delays(ensemble)
    return {
        each.place: _result(each, screened, initial[own], analysed[own], site.layout.grid)
        for each, own, screened in zip(admitted, batch.spans, screened, strict=True)
    }


def located(each: Admitted, screened: Screened, grid: Grid) -> Hypocentre:
    """The first location, moved to fit the model that the event was screened in."""
    assert screened.shift is not None
    shift = np.pad(screened.shift, (0, 4 - len(screened.shift)))
    position, other_modes = each.source.position + shift[1:], each.observation.mode_covariance
    flags: list[Flag] = [flag for flag in each.source.flags if flag in ("several_modes", "open_azimuth")]
    if len(screened.shift) == 4 and near_boundary(position, screened.covariance * (not flags), grid):
        flags.insert(0, "on_boundary")
    if median(screened.scale_factor) > POOR_FIT:
        flags.append("poor_fit")
    covariance = screened.covariance if other_modes is None else screened.covariance + other_modes
    return Hypocentre(position, each.source.microseconds + round(shift[0] * 1e6), covariance, flags)


def _result(each: Admitted, screened: Screened, initial: Floats, analysed: Floats, grid: Grid) -> Result:
    rays, used = each.rays, np.isfinite(screened.variance)
    names = np.select(
        [each.excluded, ~used, each.stale], ["barred_sensor", "outlier", "predates_change"], "used"
    )
    dispositions = each.observation.dispositions
    if screened.shift is None:
        picks = [PickResult(disposition) for disposition in dispositions]
        for place, name in zip(rays.pick[~used], names[~used].tolist(), strict=True):
            picks[place] = PickResult(name)
        reason = f"too few picks: {used.sum()} are left once outliers and faulty sensors are set aside"
        return replace(results.rejected(each.observation, reason, grid), picks=picks)

    before, after = (results.refitted(left, rays.jacobian, screened.variance) for left in (initial, analysed))
    rounded = map(PickResult, names.tolist(), before.round(7).tolist(), after.round(7).tolist())
    with_rays = dict(zip(rays.pick.tolist(), rounded, strict=True))
    picks = [with_rays.get(place) or PickResult(name) for place, name in enumerate(dispositions)]
    other_modes = each.observation.mode_covariance
    relative = screened.relative_covariance + (0 if other_modes is None else other_modes)
    return Result(
        id=each.observation.id,
        status="assimilated",
        location=results.to_location(located(each, screened, grid), grid, relative),
        picks=picks,
        initial_rms=results.rms(before[used]),
        rms=results.rms(after[used]),
    )
