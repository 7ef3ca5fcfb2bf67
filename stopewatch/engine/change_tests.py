"""How the tests for changed rock and for faulty sensors take part in a step.

The test of the rock compares picks with earlier picks, and needs no prediction from the filter. The test of
the sensors works on the filter's screened innovations. `changes/` has the statistics of both.
"""

from functools import partial

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.clocks import ClockStep
from stopewatch.changes.constants import IGNORED
from stopewatch.changes.model_residuals import ModelResiduals
from stopewatch.changes.rock import Detection
from stopewatch.changes.sensors import Correction
from stopewatch.engine.state import State
from stopewatch.enkf.admission import Admitted
from stopewatch.enkf.ensemble import DELAYS
from stopewatch.enkf.prediction import Prediction
from stopewatch.enkf.screening import Screened
from stopewatch.mine.site import Site
from stopewatch.model import Model

# The first so many events are located before the bulk velocities are known, too poorly to be a reference.
_POORLY_LOCATED_EVENTS = 10
# A sensor that fails within so many events has been faulty all along, so its station terms are reset.
_EARLY_EVENTS = 100
_NEGLIGIBLE_DELAY = 0.1  # A delay of less than this share of a pick's error teaches the model nothing wrong.


def check_rock(
    state: State, site: Site, waiting: list[Admitted], model: Model
) -> tuple[list[Admitted], list[Detection]]:
    """Test the `waiting` events in order, until a change or a clock step is detected, or none is left.

    Returns the events that were taken, and the changes that the last of them revealed.
    """
    test, events, detections = state.rock_test, [], list[Detection]()
    for each in waiting:
        events.append(each)
        if each.now < test.history.latest and not each.observation.counted:
            test.turn_back(each.now)
        each.exclude(state.sensor_test.excluded)
        if each.late:
            rays = each.rays
            missed = test.change.delays_since(rays.paths, rays.observed, rays.phase, each.seconds)
            each.stale = np.abs(missed) > _NEGLIGIBLE_DELAY * rays.sigma
        well_located = state.events >= _POORLY_LOCATED_EVENTS or each.surveyed
        if well_located and not each.observation.counted and not each.excluded.all():
            detections = test.add(site, each.observation, each.seconds, model, ~each.excluded)
            if detections or test.clock_steps:
                break
    return events, detections


def inform_filter(state: State, site: Site, events: list[Admitted]) -> None:
    """Give the filter what the test of the rock has measured: each sensor's scatter, and repeated shots."""
    terms = state.rock_test.station_terms
    state.scales.take_sensors(terms.errors)
    for each in events:
        each.excluded |= np.isin(each.rays.sensor, state.sensor_test.excluded)  # One may have failed since.
        each.repeated = each.surveyed and terms.bins.is_repeated(each.source.position, site.range)


def check_sensors(
    state: State,
    site: Site,
    events: list[Admitted],
    prediction: Prediction,
    screened: list[Screened],
    clock_steps: list[ClockStep],
) -> None:
    """Exclude faulty sensors and readmit repaired ones. Their station terms and innovations are corrected."""
    rock_test, sensor_test = state.rock_test, state.sensor_test
    for each, rows, found in zip(events, prediction.batch.spans, screened, strict=True):
        if found.shift is not None and not each.observation.counted and not each.stale.any():
            sensor_test.add(_residuals(each, prediction.travel[rows].copy(), found))
    if not site.settings.filter.test:
        return
    for step in clock_steps:
        if sensor_test.exclude_for_step(step, shared=len(clock_steps) > 1):
            rock_test.forget_sensors([step.sensor])
    corrections = sensor_test.review(site)
    terms = state.ensemble.terms[DELAYS:].reshape(-1, 2)
    while fault := sensor_test.find_fault(site, partial(rock_test.anomalies_along, site), terms):
        rock_test.forget_sensors([fault.sensor])
        if state.events < _EARLY_EVENTS:
            corrections.append(Correction(fault.sensor, -terms[fault.sensor], relearn=True))
    for correction in corrections:
        state.ensemble.delays(correction.sensor)[:] += correction.seconds
        own = prediction.batch.table // 2 == correction.sensor
        prediction.innovation[own] -= correction.seconds[prediction.batch.phase[own]]
        if correction.relearn:
            state.ensemble.reset_delays(correction.sensor)


def _residuals(each: Admitted, travel: Floats, screened: Screened) -> ModelResiduals:
    rays = each.rays
    return ModelResiduals(
        seconds=each.seconds,
        sensor=rays.sensor,
        phase=rays.phase,
        travel=travel,
        paths=np.ascontiguousarray(rays.paths[:, ::2]),
        jacobian=np.tile([1.0, 0.0, 0.0, 0.0], (len(travel), 1)) if each.surveyed else rays.jacobian,
        residual=screened.residual,
        sigma=np.where(each.excluded, IGNORED, screened.sigma),
        left_out_residual=screened.left_out_residual,
        left_out_sigma=screened.left_out_sigma,
    )
