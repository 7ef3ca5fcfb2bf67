"""Fit a track to the history: when its steps came, how large they are, and the shape of its body.

Delays are passed through the reference as the picks were, so a fit allows for what the reference has learnt
of the change, and for the reference's own error.
"""

from dataclasses import dataclass, replace

import numpy as np

from stopewatch.anisotropy import BASIS
from stopewatch.arrays import Floats
from stopewatch.changes.bodies import Body
from stopewatch.changes.history import History, Window
from stopewatch.changes.tracks import LARGEST_AMOUNT, Step, Track
from stopewatch.mine.site import Site

# The priors. Lengths are in ranges of the prior's variogram.
_STEP_STD = 0.07  # few changes are beyond 15 %, and those bring evidence enough to overrule it
_RADIUS, _LOG_RADIUS_STD = 0.5, 0.5  # from a fifth of a range to over one
_LOG_ASPECT_STD = 0.4  # a sheet six times as wide as it is thick costs 3 in log-likelihood
_SHEAR_STD = 0.25  # Vs changes by a third to three times as much as Vp
_MOVE_STD = 1.5  # radii that one fit may move the centre
_RADII = (0.08, 2.5)
_FREE_STEPS = 8  # a track's newest; the older keep their amounts
_PROBE = 0.12  # of a radius, for derivatives; it is wide, because a chord's length has a kink at the edge
_TURNS, _HALVINGS, _CONVERGED = 10, 3, 0.1  # the last is in log-likelihood
# Where creep is tried, in shares of its age.
_EARLIER, _ENDS = (1.0, 0.5, 0.2, 0.0, -0.3), (0.25, 0.5, 0.75, 1.0)
_CREEP_COST = 1.5  # the log-likelihood by which creep must beat a sudden step, for having two ends
# Factors on a body's distance from the sources, and on its radius.
_RESTARTS = ((0.7, 0.8), (1.0, 1.4), (1.3, 1.4))
_HELD = 1e-3  # the prior's spread of an aspect that is not to move
_SHAPES = np.concatenate([np.eye(3)[None], BASIS])  # the size, and the five aspects


@dataclass(frozen=True)
class Fitted:
    track: Track
    window: Window
    delays: Floats  # (window's picks,): those of the fitted track, less those of the track as it was
    gain: float  # in log posterior, over the track as it was with no prior


def is_free(step: Step, history: History) -> bool:
    return not step.settled and history.holds_all_since(step.seconds)


def fit(
    track: Track, history: History, site: Site, dispersion: float, *, reshape: bool, restart: bool = False
) -> Fitted | None:
    """By Gauss-Newton under Huber's loss. None if every step is older than the history.

    With `restart`, the shape is also fitted from other places along the rays.
    The history's residuals must be those with `track`, as it is, taken off.
    """
    free = [step for step in track.steps if is_free(step, history)][-_FREE_STEPS:]
    if not free:
        return None
    problem = _Problem(track.body, free, history.since(free[0].seconds), site, dispersion)
    body, amounts, covariance, loss = problem.solve(track.body, problem.amounts, reshape=False)
    shear_std = track.shear_std
    if reshape and len(free) == len(track.steps):
        starts = [(body, amounts)]
        if restart:
            starts += [
                problem.solve(each, amounts, reshape=False)[:2] for each in problem.along_the_rays(body)
            ]
        solved = [problem.solve(*start, reshape=True) for start in starts]
        body, amounts, covariance, loss = min(solved, key=lambda each: each[-1])
        shear_std = float(np.sqrt(covariance[-1, -1]))
        covariance = np.linalg.inv(np.linalg.inv(covariance)[: len(free), : len(free)])
    steps = [replace(step, amount=amount) for step, amount in zip(free, amounts.tolist(), strict=True)]
    fitted = replace(
        track,
        body=body,
        steps=track.steps[: -len(free)] + steps,
        fit_std=float(np.sqrt(covariance.sum())),
        shear_std=shear_std,
        shaped_from=len(problem.window.ids) if reshape else track.shaped_from,
    )
    window = problem.window
    gain = float(window.refitted(window.picks.residual)[0].sum()) / dispersion - loss
    return Fitted(fitted, window, problem.delays(body, amounts) - problem.before, gain)


def plainest(track: Track, history: History, site: Site, dispersion: float) -> tuple[Body, Step]:
    """A new track's body and its one step; or a sphere, if that explains the picks nearly as well.

    A young body's length along its rays is little more than a guess, and must not be drawn into sound rock.
    """
    (step,) = track.steps
    problem = _Problem(track.body, [step], history.since(step.seconds), site, dispersion)
    loss = problem.solve(track.body, problem.amounts, reshape=True)[-1]
    sphere = replace(track.body, log_shape=np.log(track.body.radius) * np.eye(3))
    sphere, amounts, _, plain = problem.solve(sphere, problem.amounts, reshape=True, aspect_std=_HELD)
    if plain > loss + len(BASIS) / 2 * np.log(len(problem.window.ids)):  # Schwarz's price for the aspects
        return track.body, step
    return sphere, replace(step, amount=float(amounts[0]))


def retime(track: Track, history: History, dispersion: float) -> Fitted | None:
    """Try the newest step as sudden, and as creep between several times. None if it is best as it is."""
    *before, last = track.steps
    if not is_free(last, history):
        return None
    now = max(history.seconds)
    earliest = max([history.oldest_seconds, *(step.seconds + step.rise_seconds for step in before)])
    starts = {
        max(last.seconds - share * (now - last.seconds), min(earliest, last.seconds)) for share in _EARLIER
    }
    tried = [last, *(Step(last.seconds + share * last.rise_seconds, 0.0) for share in (0.0, 0.5))]
    tried += [Step(start, 0.0, share * (now - start)) for start in sorted(starts) for share in _ENDS]
    window = history.since(min(starts))
    picks = window.picks
    unit = track.body.delays(picks.paths, picks.travel, window.phase)
    delays = unit[:, None] * window.by_pick(
        np.column_stack([step.share_at(window.seconds) for step in tried])
    )
    columns = window.replay(delays)[0]
    scores = (picks.weights * (picks.residual + last.amount * columns[:, 0])) @ columns / dispersion
    informations = picks.weights @ columns**2 / dispersion + _STEP_STD**-2
    gains = scores**2 / (2 * informations) - _CREEP_COST * np.array([step.rise_seconds > 0 for step in tried])
    if (best := int(np.argmax(gains))) == 0:
        return None
    step = replace(tried[best], amount=min(float(scores[best] / informations[best]), LARGEST_AMOUNT))
    moved = step.amount * delays[:, best] - last.amount * delays[:, 0]
    return Fitted(replace(track, steps=[*before, step]), window, moved, float(gains[best] - gains[0]))


def likeliest_step(body: Body, window: Window, *, after_fitted: bool, sign: int = 0) -> tuple[float, float]:
    """The time from which a further step explains the window's residuals best, and its log-likelihood ratio.

    `after_fitted` says that the present amount was fitted to this same window, so that it is in doubt too.
    """
    picks = window.picks
    shape = window.relocated(body.delays(picks.paths, picks.travel, window.phase))
    scores, informations = (
        np.cumsum(window.by_event(picks.weights * shape * other)[::-1])[::-1]
        for other in (picks.residual, shape)
    )
    before = np.maximum(informations[0] - informations, 0) if after_fitted else np.inf
    with np.errstate(divide="ignore"):
        variances = 1 / (1 / informations + 1 / before)
    ratios = 0.5 * (scores * (sign * scores >= 0)) ** 2 / (variances + _STEP_STD**-2)
    best = int(np.argmax(ratios))
    return float(window.seconds[best]), float(ratios[best])


class _Problem:
    """The unknowns are the amounts; then, to reshape, the centre in radii, size, five aspects and shear."""

    def __init__(self, body: Body, steps: list[Step], window: Window, site: Site, dispersion: float) -> None:
        self.window, self._site, self._dispersion = window, site, dispersion
        self._on = window.by_pick(np.column_stack([step.share_at(window.seconds) for step in steps]))
        self.amounts = np.array([step.amount for step in steps])
        self.before = self.delays(body, self.amounts)
        self._target = window.picks.residual + window.signature(self.before)

    def _unit(self, body: Body) -> Floats:
        return body.delays(self.window.picks.paths, self.window.picks.travel, self.window.phase)

    def delays(self, body: Body, amounts: Floats) -> Floats:
        return self._unit(body) * (self._on @ amounts)

    def along_the_rays(self, body: Body) -> list[Body]:
        """Spheres to start again from. In a bundle of rays, a small body near the sources fits as a large one
        far from them does, and a fit does not get from the one to the other."""
        picks = self.window.picks
        weights = picks.weights * self._unit(body) ** 2 + 1e-30
        source, *middle, _ = np.average(picks.paths, axis=0, weights=weights)
        return [Body.sphere(place, _RADIUS * self._site.range) for place in middle] + [
            Body.sphere(
                np.clip(source + further * (body.centre - source), 0, self._site.layout.grid.extent),
                wider * body.radius,
            )
            for further, wider in _RESTARTS
        ]

    def solve(
        self, body: Body, amounts: Floats, *, reshape: bool, aspect_std: float = _LOG_ASPECT_STD
    ) -> tuple[Body, Floats, Floats, float]:
        """Returns the covariance of the unknowns too, and the loss."""
        count = len(amounts)
        stds = np.r_[[_STEP_STD] * count, [_MOVE_STD] * 3, _LOG_RADIUS_STD, [aspect_std] * 5, _SHEAR_STD]
        stds = stds[: len(stds) if reshape else count]

        def judged(body: Body, amounts: Floats, left: Floats) -> tuple[float, Floats, Floats, Floats]:
            losses, residual, weights = self.window.refitted(self._target - left)
            offsets = np.r_[amounts, self._from_prior(body)][: len(stds)] / stds
            return losses.sum() / self._dispersion + offsets @ offsets / 2, residual, weights, offsets

        columns = self._signatures(body, amounts, reshape)
        loss, residual, weights, offsets = judged(body, amounts, columns[:, :count] @ amounts)
        for turn in range(_TURNS):
            columns = self._signatures(body, amounts, reshape) if reshape and turn else columns
            weighted = columns * (weights / self._dispersion)[:, None]
            covariance = np.linalg.inv(weighted.T @ columns + np.diag(stds**-2.0))
            step, was = covariance @ (weighted.T @ residual - offsets / stds), loss
            for _ in range(_HALVINGS):
                moved = self._moved(body, step[count:]) if reshape else body
                sizes = np.minimum(amounts + step[:count], LARGEST_AMOUNT)
                left = self.window.signature(self.delays(moved, sizes)) if reshape else columns @ sizes
                if (trial := judged(moved, sizes, left))[0] < loss:
                    body, amounts, (loss, residual, weights, offsets) = moved, sizes, trial
                    break
                step = step / 3
            if was - loss < _CONVERGED:
                break
        return body, amounts, covariance, loss

    def _signatures(self, body: Body, amounts: Floats, reshape: bool) -> Floats:
        columns = [self._unit(body)[:, None] * self._on]
        if reshape:
            level = self._on @ amounts
            for probe in _PROBE * np.eye(10):
                slope = self._unit(self._moved(body, probe)) - self._unit(self._moved(body, -probe))
                columns.append((level * slope / (2 * _PROBE))[:, None])
        return self.window.replay(np.hstack(columns))[0]

    def _from_prior(self, body: Body) -> Floats:
        size = np.log(body.radius / (_RADIUS * self._site.range))
        return np.r_[np.zeros(3), size, np.tensordot(BASIS, body.log_shape, 2) / 2, body.shear]

    def _moved(self, body: Body, step: Floats) -> Body:
        radii, directions = body.axes()
        centre = body.centre + (directions * radii) @ directions.T @ step[:3]
        logs, directions = np.linalg.eigh(body.log_shape + np.tensordot(step[3:9], _SHAPES, 1))
        logs = np.clip(logs, *np.log(np.array(_RADII) * self._site.range))
        return Body(
            centre=np.clip(centre, 0, self._site.layout.grid.extent),
            log_shape=(directions * logs) @ directions.T,
            shear=float(np.clip(body.shear + step[9], -1, 1)),
        )
