"""The stages of the ensemble Kalman filter. `engine/filtering.py` calls them in this order.

    forecast   x <- M x + q       The recent change decays into the static field, and gains process noise.
    predict    d = t - h(x)       These are the innovations of the picks t, with the members' deviations Y.
    screen                        Each event is relocated, its picks are weighted and its outliers removed.
    analyse    x <- x + K d       This is the Kalman update, with the gain K of `analysis.py`.

The state x holds the log velocities on the lattice, the two bulk velocity factors, the anisotropy and the
station terms. h gives travel times along the rays that were traced when an event was first located.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.enkf import analysis, station_variance, trade_off
from stopewatch.enkf.admission import Admitted
from stopewatch.enkf.clock import STEP_SECONDS, Clock
from stopewatch.enkf.ensemble import Ensemble, learns_stations, scale_deviations
from stopewatch.enkf.forecast import add_source_spheres, let_time_pass
from stopewatch.enkf.paths import Source, used_paths
from stopewatch.enkf.prediction import Batch, Prediction
from stopewatch.enkf.scales import Scales
from stopewatch.enkf.screening import Screened, screen_event
from stopewatch.enkf.thinning import is_costly, most_informative, thinned
from stopewatch.enkf.widening import widened
from stopewatch.location.observation import Rays
from stopewatch.mine.site import Site
from stopewatch.model import STATIC

# A full solver takes the ensemble and each event's source and rays, and gives (picks, members) travel times.
MemberTimes = Callable[[Ensemble, list[Floats], list[Rays]], Floats]
_LOCALISATION = 7 / 6  # This is the default support of the localisation, in ranges of the prior's variogram.
# On a large lattice the forecast is costly, and runs hourly. An hour adds a tenth of the caution level.
_LONG_STEP_SECONDS = 3600.0
# There the learnt priors are put into the ensemble only when the count of events has grown by this factor, or
# by so many events. They change little in between.
_PRIOR_GROWTH, _PRIOR_EVENTS = 1.3, 200
_PRIOR_TOLERANCE = 0.02  # Nor are its members scaled by less than this, which is well within sampling error.


@dataclass(kw_only=True)
class FilterState:
    ensemble: Ensemble
    scales: Scales
    clock: Clock
    prior_in_ensemble: float = 1.0  # The members' static deviations have been scaled by this learnt factor.
    version: int = 0  # This counts the steps so far.
    events: int = 0  # This counts the events that the model holds.


def hours_due(state: FilterState, site: Site) -> float:
    """The hours that the next forecast must cover. The clock takes them as covered from now on."""
    return state.clock.due(_LONG_STEP_SECONDS if is_costly(site) else STEP_SECONDS)


def forecast(
    state: FilterState,
    site: Site,
    events: list[Admitted],
    hours: float,
    noise_rate: float,
    rng: np.random.Generator,
) -> None:
    """Take the ensemble so many hours on. `noise_rate` is in log velocity per root hour."""
    if hours:
        let_time_pass(state.ensemble, site, hours, state.scales.prior, noise_rate, rng, len(events))
    for each in events:
        if site.settings.forecast.sphere_change and not each.observation.counted:
            add_source_spheres(state.ensemble.rock, site, each.source.position, rng)


def predict(
    state: FilterState, site: Site, events: list[Admitted], member_times: MemberTimes | None = None
) -> Prediction:
    """Predict the events' picks along their rays, or by a full solve for each member if one is given."""
    ensemble, batch = state.ensemble, Batch([each.rays for each in events], site.layout.lattice)
    along_rays = Prediction(ensemble, batch)
    if member_times is None:
        return along_rays
    full = member_times(ensemble, [each.source.position for each in events], batch.rays)
    full *= batch.directed(ensemble.anisotropy)[:, None]
    return Prediction(ensemble, batch, full - along_rays.travel[:, None] - along_rays.deviations)


def screen(state: FilterState, site: Site, events: list[Admitted], prediction: Prediction) -> list[Screened]:
    """Relocate each event in the predicted model and weight its picks. This updates `state.scales`."""
    scales, screened = state.scales, []
    for each, rows in zip(events, prediction.batch.spans, strict=True):
        if not each.rays.jacobian.size:
            stated = each.observation.firing_sigma
            sigma = scales.firing_sigma(site.layout.pick_sigma) if stated is None else stated
            each.firing_variance = sigma**2
        fields, terms = prediction.covariances(rows)
        fields *= (scales.prior / state.prior_in_ensemble) ** 2
        found = screen_event(each, prediction.innovation[rows], fields, terms, scales, site)
        if found.curvature is not None:
            prediction.take_off(rows, found.curvature)
        screened.append(widened(found, prediction, rows, state.ensemble, scales.misfit))
    return screened


def select(
    state: FilterState,
    site: Site,
    events: list[Admitted],
    prediction: Prediction,
    screened: list[Screened],
    excluded_sensors: list[int],
) -> list[Source]:
    """Choose the picks that the analysis uses, and count their events into the model."""
    sources = []
    for each, rows, found in zip(events, prediction.batch.spans, screened, strict=True):
        if found.shift is None or each.observation.counted:
            continue
        state.events += 1
        variance = np.where(each.stale | np.isin(each.rays.sensor, excluded_sensors), np.inf, found.variance)
        if not site.settings.forecast.sphere_change:
            variance = most_informative(variance, found.sigma)
        if np.isfinite(variance).sum() > each.rays.jacobian.shape[1]:
            linearised = state.ensemble.linearisation.add(
                each.rays, prediction.travel[rows], variance, found.covariance, site
            )
            sources.append(
                Source(
                    rows=rows,
                    variance=variance,
                    jacobian=each.rays.jacobian,
                    firing_variance=each.firing_variance,
                    linearised=linearised,
                )
            )
    return sources


def analyse(
    state: FilterState,
    site: Site,
    prediction: Prediction,
    sources: list[Source],
    turn: int,
    rng: np.random.Generator,
) -> None:
    """Update the ensemble with the selected picks, and then give it the priors that have been learnt.

    `turn` counts the batches, and chooses the sub-lattice of `thinning.py`.
    """
    ensemble, settings = state.ensemble, site.settings.filter
    if sources:
        stated, paths = settings.localisation, used_paths(prediction, sources)
        support = None if stated == "none" else stated or _LOCALISATION * site.range
        if support and is_costly(site):
            paths = thinned(paths, ensemble, turn)
        analysis.analyse(ensemble, paths, support, rng if settings.update == "perturbed" else None)
    if is_costly(site) and _period(state.events - len(sources)) == _period(state.events):
        return
    if sources:
        if learns_stations(site):
            station_variance.learn(ensemble, site.layout.pick_sigma)
        trade_off.renew(ensemble, site, state.scales.prior, state.events)
    factor = state.scales.prior / state.prior_in_ensemble
    if abs(factor - 1) > _PRIOR_TOLERANCE * is_costly(site):
        scale_deviations(ensemble.rock.deviations[STATIC], factor)
        state.prior_in_ensemble = state.scales.prior


def _period(events: int) -> int:
    """A number that rises each time the count of events has grown enough for the priors to be applied."""
    return int(np.log1p(events) / np.log(_PRIOR_GROWTH)) + events // _PRIOR_EVENTS
