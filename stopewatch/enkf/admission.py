"""Events at the filter's door: which may enter, and what to report of each when it leaves."""

from dataclasses import dataclass, field, replace

import numpy as np

from stopewatch import results
from stopewatch.changes.kernels import time_inside
from stopewatch.changes.tracks import Track
from stopewatch.enkf.clock import Clock
from stopewatch.enkf.ensemble import Ensemble
from stopewatch.enkf.prediction import Batch
from stopewatch.enkf.screening import Rule, Screened
from stopewatch.grid import Array, Grid
from stopewatch.location.observation import Hypocentre, Observation, Rays, picks_needed
from stopewatch.mine.site import Layout, Site
from stopewatch.results import PickResult, Result


@dataclass
class Admitted:
    place: int  # in the batch as it was given
    observation: Observation
    source: Hypocentre
    rays: Rays
    barred: Array = field(init=False)
    stale: Array = field(init=False)

    def set_aside(self, barred: list[int], tracks: list[Track], now: float) -> None:
        """Mark picks of barred sensors, and late picks that saw the rock as it was before a known change."""
        rays = self.rays
        self.barred, self.stale = np.isin(rays.sensor, barred), np.zeros(len(rays.pick), dtype=bool)
        for track in tracks:
            if self.source.time / 1e6 < track.onset and track.declared <= now:
                self.stale |= time_inside(rays.paths, rays.observed, track.centre, track.radius) != 0

    def rule(self, layout: Layout) -> Rule:
        needed = picks_needed(self.rays.jacobian.shape[1], layout)
        return Rule(~(self.barred | self.stale), needed, self.observation.counted)


def admit(
    observations: list[Observation], received: list[float], clock: Clock, site: Site
) -> tuple[dict[int, Result], list[Admitted]]:
    """The results of the events that are refused, by their place, and the others. Moves the clock."""
    refused, admitted = {}, []
    gap = 86400 * site.settings.forecast.max_gap_days
    for place, (observation, arrival) in enumerate(zip(observations, received, strict=True)):
        reason, source, rays = observation.reason, observation.hypocentre, observation.rays
        if source and rays and not observation.counted:
            reason = clock.admit(source.time / 1e6, arrival, gap)
        if source and rays and not reason:
            admitted.append(Admitted(place, observation, source, rays))
        else:
            refused[place] = results.rejected(observation, reason or "it has no rays", site.layout.grid)
    return refused, admitted


def report(
    admitted: list[Admitted], batch: Batch, screened: list[Screened], ensemble: Ensemble, grid: Grid
) -> dict[int, Result]:
    """Results by place, with residuals in the reference model and in the analysed `ensemble`."""
    logs = ensemble.logs()
    initial = batch.observed - batch.times(np.zeros_like(logs))
    analysed = batch.observed - batch.times(logs) - batch.delays(ensemble)
    return {
        each.place: _result(each, judged, initial[own], analysed[own], grid)
        for each, own, judged in zip(admitted, batch.spans, screened, strict=True)
    }


def _result(each: Admitted, judged: Screened, initial: Array, analysed: Array, grid: Grid) -> Result:
    rays, used = each.rays, np.isfinite(judged.variance)
    names = np.select(
        [used, each.barred, each.stale], ["used", "barred_sensor", "predates_change"], "outlier"
    )
    picks = [PickResult(disposition) for disposition in each.observation.dispositions]
    if not len(judged.whitener):
        for place, name in zip(rays.pick[~used], names[~used].tolist(), strict=True):
            picks[place] = PickResult(name)
        reason = f"too few picks: {used.sum()} are left once outliers and barred sensors are set aside"
        return replace(results.rejected(each.observation, reason, grid), picks=picks)

    before, after = (results.refitted(left, rays.jacobian, judged.variance) for left in (initial, analysed))
    for place, name, first, last in zip(
        rays.pick, names.tolist(), before.tolist(), after.tolist(), strict=True
    ):
        picks[place] = PickResult(name, round(first, 7), round(last, 7))
    shift = np.pad(judged.shift, (0, 4 - len(judged.shift)))
    source = Hypocentre(
        each.source.position + shift[1:], each.source.time + round(shift[0] * 1e6), judged.covariance
    )
    quality = results.rms(before[used]), results.rms(after[used])
    return Result(
        each.observation.id, "assimilated", None, results.to_location(source, grid), picks, *quality
    )
