"""This module converts the filter's state from formats 1 to 3 to the present format.

The steps that a release of format 1 or 2 logged after its checkpoint cannot be replayed, since the method has
changed. They are not needed: the ensemble keeps the checkpoint's variances, and takes its mean from the model
that was published last. Active alerts become regions of the size that was last reported. The test for change
then learns its source-specific station terms from the stored events; see `learn_from`.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from stopewatch.changes.model_residuals import ModelResiduals
from stopewatch.changes.rock import RockTest
from stopewatch.changes.sensor_faults import Diagnosis
from stopewatch.changes.sensors import Fault, SensorTest
from stopewatch.engine.carry_over import carry_over
from stopewatch.engine.state import State
from stopewatch.engine.step import Engine
from stopewatch.enkf.clock import Clock
from stopewatch.enkf.ensemble import DELAYS, LEVELS, Ensemble
from stopewatch.enkf.scales import Scales
from stopewatch.grid import Lattice
from stopewatch.location.observation import Observation
from stopewatch.mine.site import Site
from stopewatch.model import CHANGE, STATIC, Fields, Model
from stopewatch.record import amendments, models, upgrade_changes
from stopewatch.record.folder import Database, get_fact
from stopewatch.record.packing import build

EVENTS = 2000  # The source-specific station terms are learnt from this many of the newest events.


def upgraded(db: Database, old: dict[str, Any] | None, filed: Site) -> State:
    """Return the state of a folder of format 1 or 2, at the last version that its release wrote.

    `old` is the checkpoint as it was stored, if there is one.
    """
    site = amendments.site_at(db, filed, old["version"] if old else 0)
    state = _converted(old, site) if old else State.start(site)
    query = "SELECT version, entries FROM batches WHERE version > ? AND version <= ? ORDER BY version"
    steps = db.execute(query, (state.version, get_fact(db, "last_old_step") or 0))
    for version, entries in steps.fetchall():
        if count := len(json.loads(entries)):
            state.version, state.events = version, state.events + count
        else:
            before, site = site, amendments.site_at(db, filed, version)
            carry_over(state, before, site)
    if published := models.find(db):
        _take_mean(state.ensemble, models.load(db, published))
        if published.time is not None:
            state.clock.now = state.clock.forecast_to = published.time
    state.rock_test.register.numbered = old["tracker"]["count"] if old else 0
    upgrade_changes.follow_alerts(db, state.rock_test, site, state.version)
    return state


def from_format_3(db: Database, old: dict[str, Any], filed: Site) -> State:
    """Return a format 3 state at its checkpoint's version, with the changes as they were last reported.

    The steps that were logged after it are then replayed, to update the tests for change and for sensor
    faults. They would give another model than the one that was published, so `keep_published_model` must
    follow them.
    """
    site = amendments.site_at(db, filed, old["version"])
    state = build(State, old | {"rock_test": None})
    state.rock_test = upgrade_changes.from_format_3(old["rock_test"], site)
    upgrade_changes.follow_alerts(db, state.rock_test, site, state.version)
    return state


def keep_published_model(db: Database, state: State) -> None:
    if published := models.find(db):
        _take_mean(state.ensemble, models.load(db, published))


def learn_from(enkf: Engine, observations: Iterable[Observation]) -> None:
    """Give the test for change events that the model already holds, oldest first."""
    state = enkf.state
    for each in observations:
        if (
            each.rays
            and each.hypocentre
            and (allowed := ~np.isin(each.rays.sensor, state.sensor_test.excluded)).any()
        ):
            seconds = min(each.hypocentre.seconds, state.clock.now or np.inf)
            state.rock_test.add(enkf.site, each, seconds, enkf.model, allowed)


def _converted(old: dict[str, Any], site: Site) -> State:
    watch, ensemble, sensors = old["watch"], old["ensemble"], len(site.layout.sensors)
    numbers = DELAYS - LEVELS
    covariance = np.insert(
        np.insert(ensemble["term_covariance"], [LEVELS] * numbers, 0, 0), [LEVELS] * numbers, 0, 1
    )
    covariance[LEVELS:DELAYS, LEVELS:DELAYS] = site.settings.prior.anisotropy_std**2 * np.eye(numbers)
    scales, (p_log, s_log, prior_log) = Scales.start(sensors), old["scales"]["logs"].tolist()
    scales.errors.law.values[:4] = p_log, s_log, p_log, s_log
    scales.typical_logs[:] = p_log / 2, s_log / 2
    scales.prior_log, scales.prior_events = prior_log, old["scales"]["events"]
    scales.prior_information = float(old["scales"]["information"][2, 2])
    return State(
        ensemble=Ensemble(
            rock=_fields(ensemble["rock"]),
            ratio=_fields(ensemble["ratio"]),
            terms=np.insert(ensemble["terms"], [LEVELS] * numbers, 0),
            term_covariance=covariance,
            prior_variance=ensemble["prior_variance"],
        ),
        rock_test=RockTest.start(site),
        sensor_test=SensorTest(
            cusums=watch["cusums"],
            absorbed=watch["excused"],
            history=[_evidence(each) for each in watch["history"]],
            faults=[_fault(each) for each in watch["faults"]],
            outlier_rate=watch["outlier_rate"],
        ),
        scales=scales,
        clock=Clock(*(old["clock"][name] for name in ("now", "forecast_to", "support"))),
        prior_in_ensemble=scales.prior,
        version=old["version"],
        events=old["events"],
    )


def _fields(old: dict[str, Any]) -> Fields:
    return Fields(
        Lattice(old["lattice"]["spacing"], tuple(old["lattice"]["shape"])), old["mean"], old["deviations"]
    )


def _evidence(old: dict[str, Any]) -> ModelResiduals:
    return ModelResiduals(
        seconds=old["time"],
        sensor=old["sensor"],
        phase=old["phase"],
        travel=old["travel"],
        paths=np.ascontiguousarray(old["paths"][:, ::2]),
        jacobian=old["jacobian"],
        residual=old["residual"],
        sigma=old["sigma"],
        left_out_residual=old["lone"],
        left_out_sigma=old["lone_sigma"],
    )


def _fault(old: dict[str, Any]) -> Fault:
    found = old["diagnosis"]
    return Fault(
        sensor=old["sensor"],
        onset_seconds=old["onset"],
        diagnosis=Diagnosis(
            *(found[name] for name in ("kind", "scatter", "offset", "drift", "shift", "other"))
        ),
        events=old["events"],
        confirmed=old["named"],
        residuals=old["residuals"],
        z_scores=old["scores"],
        undiagnosed=old["unjudged"],
    )


def _take_mean(ensemble: Ensemble, model: Model) -> None:
    missing = model.logs - ensemble.logs()
    ensemble.rock.mean[STATIC] += missing[0] - (model.change - ensemble.rock.mean[CHANGE])
    ensemble.rock.mean[CHANGE] = model.change
    refining = ensemble.ratio.lattice.interpolator(model.lattice)
    ensemble.ratio.mean[0] += lsqr(refining.astype(float), (missing[1] - missing[0]).astype(float))[0]
