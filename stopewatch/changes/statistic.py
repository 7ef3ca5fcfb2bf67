"""The statistic that decides whether the rock has changed: a generalised likelihood-ratio test.

The scan proposes a template and a sign. Let g be the template's delays for a unit amount, from an onset on.
That onset is the step or the ramp that fits best. In the linear model of `nuisance.py`, with the static terms
integrated out, the statistic is

    T = [max ln p(r | b g, steps of single clocks) - max ln p(r | such steps, or one of a shared clock)] / V

The second term is the null hypothesis, that the rock is as it was. The first has the change, whose amount b
has a Gaussian prior. For one column with the score u and the information I, the log-likelihood ratio is
u^2 / (2 I). A step of a single clock delays one sensor's picks, and that of a shared clock up to six
sensors' alike. The maxima are over b and over the sensors whose clocks step, and when (`clocks.py`). Each
such step is penalised by the logarithm of the prior odds against it. So a change that one sensor alone shows
gets little more than those odds, unless its delay varies from ray to ray.

V is the variance between the events' own estimates of b, over what their errors allow, and is at least one.
T is zero if b has the other sign than was proposed. The use of such a test for jumps in a filter's residuals
is from Willsky and Jones (1976). `docs/method.md` writes T out term by term.
"""

from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes import clocks, nuisance
from stopewatch.changes.constants import (
    AMOUNT_STD,
    PARAMETER_PENALTY,
    PRIOR_EVENTS,
    TEMPLATE_SPACING,
    WINDOW_PICKS,
)
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import ChangeField, Onset
from stopewatch.changes.history import History, Window
from stopewatch.changes.known import KnownChanges
from stopewatch.changes.onsets import onsets_to_try, window_for
from stopewatch.changes.scan import Candidate
from stopewatch.changes.station_terms import StationTerms
from stopewatch.location.robust import OUTLIER
from stopewatch.mine.site import Site


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    statistic: float
    onset: Onset
    amount: float
    clock: clocks.SharedStep | None  # This step of one clock fits better than the template.


@dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """What the site has learnt of its own errors. The penalties are taken off log-likelihoods."""

    overdispersion: float
    clock_penalty: float  # This is the logarithm of the prior odds against a step of one clock.
    shared_clock_penalty: float  # This is the threshold, less the margin by which a change must fit better.


def evaluate(
    site: Site,
    station_terms: StationTerms,
    history: History,
    change: ChangeField,
    candidate: Candidate,
    error_model: ErrorModel,
) -> Evaluation:
    """Work out T for a candidate."""
    sign, onsets = np.sign(candidate.amount), onsets_to_try(history, candidate)
    window = window_for(history, onsets[0], WINDOW_PICKS)
    picks = window.picks
    # As in the scan, an outlier's influence falls beyond a limit, so that no one pick decides.
    residual = picks.residual * OUTLIER / np.maximum(np.abs(picks.residual) / picks.sigma, OUTLIER)
    # The station terms were built from events that the template would have misplaced, had it always been
    # there. So it is also passed through the whole history, as an old anomaly.
    whole, rows = history.since(), slice(-len(residual), None)
    terms = _with_shape_errors(candidate.ellipsoid, whole)
    template_error = TEMPLATE_SPACING / 2  # A change may be so many radii from the nearest template.
    stds = AMOUNT_STD * np.array([1] + [template_error] * (terms.shape[1] - 1))
    old_anomaly = nuisance.Columns(whole.replay(terms, always=True)[0][rows], stds**2)
    terms = terms[rows]
    unit = terms[:, 0].astype(float)
    shares = window.by_pick(np.column_stack([each.share_at(window.seconds) for each in onsets]))
    regressors = window.replay(unit[:, None] * shares)[0]
    static = nuisance.static_terms(
        site, station_terms, window, picks.weights * regressors[:, 0] ** 2, [candidate.ellipsoid]
    )
    known = KnownChanges(history, change, window, onsets[0])
    nuisances = [static, old_anomaly, known.error_terms(unit, shares[:, 0], regressors[:, 0])]
    model = nuisance.Marginal(window, nuisances, residual, error_model.overdispersion)

    # The onset is chosen first. A ramp has one parameter more than a step.
    information, score = model.normal_equations(regressors)
    penalties = PARAMETER_PENALTY * np.array([each.rise_seconds > 0 for each in onsets])
    best = int(np.argmax(np.maximum(sign * score, 0) ** 2 / (2 * np.diag(information) + 1e-30) - penalties))
    onset, time_function, regressor = (
        onsets[best],
        shares[:, best].astype(np.float32),
        regressors[:, best].astype(float),
    )

    # Only a rise has terms for the voids' outlines. A fall that comes with a void is shown as expected.
    if sign > 0:
        template, lattice = candidate.ellipsoid, change.lattice
        near = lattice.near(template.centre, template.axes()[0][-1] + lattice.spacing)
        if outlines := nuisance.outline_terms(site, lattice, window, near, template, time_function):
            model = nuisance.Marginal(window, nuisances + outlines, residual, error_model.overdispersion)

    # The columns are now the template, the errors of its shape, and a step of each suspected clock. The
    # clocks may step with the template, or at the time that suits the clock which could best mimic it.
    own_onset = clocks.likeliest_clock_onset(window, sign * regressor, residual)
    steps = [clocks.ClockColumns(window, each) for each in dict.fromkeys([onset, own_onset])]
    columns = np.hstack([terms * time_function[:, None], *(each.values for each in steps)])
    changes = window.replay(columns)[0]
    inflation = 1 + known.added_variance(unit * time_function != 0) / error_model.overdispersion
    information, score = (each / inflation for each in model.normal_equations(changes))
    information[0, 0] += AMOUNT_STD**-2
    amount, of_clocks = score[0] / information[0, 0], slice(terms.shape[1] - len(score), None)

    # This is the first term of T. The template's delay at any one sensor is uncertain too.
    weights, sensors = picks.weights * time_function, steps[0].sensors
    squares, totals = (np.bincount(window.sensor, each)[sensors] for each in (weights * unit**2, weights))
    scales = np.concatenate([np.ones(terms.shape[1] - 1), np.sqrt(squares / np.maximum(totals, 1e-30))])
    errors = template_error * abs(amount) * np.pad(scales, (0, len(score) - 1 - len(scales)))
    change_ratio, other_scores, other_information = _fit_template(score, information, errors)
    change_ratio -= penalties[best]
    with_change = change_ratio + clocks.single_clocks(
        other_scores[of_clocks], other_information[of_clocks, of_clocks], error_model.clock_penalty
    )

    # This is the null hypothesis.
    score, information = score[of_clocks], information[of_clocks, of_clocks]
    shared = clocks.likeliest_shared_step(steps, score, information)
    without = max(
        clocks.single_clocks(score, information, error_model.clock_penalty),
        shared.log_ratio - error_model.shared_clock_penalty,
    )
    between = between_events(window, regressor, residual, inflation * error_model.overdispersion)
    return Evaluation(
        statistic=float(max(with_change - without, 0) / between * (amount * sign > 0)),
        onset=onset,
        amount=float(amount),
        clock=shared if shared.log_ratio > change_ratio else None,
    )


def _fit_template(score: Floats, information: Floats, errors: Floats) -> tuple[float, Floats, Floats]:
    """The first term's log-likelihood ratio, and the others' scores and information conditional on it.

    A template never has a change's exact shape. So the other terms may represent its errors, with the
    standard deviations `errors`. They are integrated out if that raises the likelihood.
    """
    amount, across = score[0] / information[0, 0], information[0, 1:]
    other_scores, other_information = (
        score[1:] - across * amount,
        information[1:, 1:] - np.outer(across, across) / information[0, 0],
    )
    scaled = other_information * np.outer(errors, errors) + np.eye(len(errors))
    solved = np.linalg.solve(scaled, errors[:, None] * np.column_stack([other_scores, other_information]))
    log_ratio = float((errors * other_scores) @ solved[:, 0] - np.linalg.slogdet(scaled)[1]) / 2
    if log_ratio > 0:
        other_scores, other_information = (
            other_scores - (other_information * errors) @ solved[:, 0],
            other_information - (other_information * errors) @ solved[:, 1:],
        )
    return float(score[0] * amount / 2) + max(log_ratio, 0), other_scores, other_information


def _with_shape_errors(ellipsoid: Ellipsoid, window: Window) -> Floats:
    """Six columns: a template's delays, and their derivatives by its centre, radius and S-P contrast."""
    around = Ellipsoid(ellipsoid.centre, ellipsoid.log_shape + np.eye(3) / 4)
    rays = np.flatnonzero(around.time_inside(window.picks.paths, window.picks.travel))
    paths, travel, phase = window.picks.paths[rays], window.picks.travel[rays], window.phase[rays]
    radii, directions = ellipsoid.axes()
    terms = np.zeros((len(window.phase), 6), dtype=np.float32)
    terms[rays, 0] = ellipsoid.delays(paths, travel, phase)
    for column, move in enumerate(np.eye(4) / 4, 1):
        ahead, back = (
            Ellipsoid(
                ellipsoid.centre + way * directions @ (radii * move[:3]),
                ellipsoid.log_shape + way * move[3] * np.eye(3),
            ).delays(paths, travel, phase)
            for way in (1, -1)
        )
        terms[rays, column] = 2 * (ahead - back)
    terms[rays, 5] = terms[rays, 0] * (2 * phase - 1)
    return terms


def between_events(window: Window, regressor: Floats, residual: Floats, overdispersion: float) -> float:
    """The variance of the events' own estimates of an amount, over what their errors allow; at least one.

    The events of one cluster may be picked on either of two cycles, and their scores then scatter more.
    """
    picks = window.picks
    scores, informations = (
        window.by_event(picks.weights * regressor * other) for other in (residual, regressor)
    )
    total = max(float(informations.sum()), 1e-30)
    shares = informations / total
    events = 1 / max(float(shares @ shares), 1e-30)
    variance = np.sum((scores - shares * scores.sum()) ** 2) / total / overdispersion
    return max(float(events * variance + PRIOR_EVENTS) / (events - 1 + PRIOR_EVENTS), 1)
