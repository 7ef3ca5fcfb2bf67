"""This module fits the probability that a sensor picks an arrival, and the standard deviation of the pick.

Each phase has two regressions. With r the distance from the source to the sensor, r0 its median over the
network, and s the event's size:

    logit(probability) = a0 + a1 log(r / r0) + a2 s
    log(standard deviation) = b0 + b1 log(r / r0) + b2 s + e

The size s is the logit of the fraction of possible picks that the event has, less its mean over the events.
The term e is the sensor's own. It is zero for a new sensor, which is taken to be as good as the average one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stopewatch.arrays import Floats, Mask
from stopewatch.events import Event
from stopewatch.mine.site import Site
from stopewatch.results import Result
from stopewatch.validation.replay import place_of

# These are the probabilities of a P and of an S pick, where there are no picks to learn them from.
_USUAL_CHANCES = (0.8, 0.5)
_LOG_OF_NORMAL = -0.635  # This is the mean of log |z| for a standard normal z.
_SENSOR_PRIOR = 20.0  # The prior that a sensor is like the others has the weight of this many picks.
_TURNS = 12  # The probabilities are fitted by this many iterations of Newton's method.
_NEAREST = 0.1  # A distance below this fraction of the median distance is raised to it.


@dataclass(frozen=True, kw_only=True)
class Sources:
    """These are the events on which a sensor network is evaluated."""

    places: Floats  # The shape is (events, 3), in mine coordinates.
    surveyed: Mask
    # These (events, sensors, 2) probabilities of a P and an S pick are one or zero for a real event.
    chances: Floats
    sizes: Floats  # This is each event's size, s in the module's equations.


@dataclass(frozen=True, kw_only=True)
class Picking:
    """These are the fitted regressions. Their coefficients have a row for P and a row for S."""

    metres: float  # This is r0, the median distance from a source to a sensor.
    odds: Floats  # These (2, 3) coefficients give the log odds of a pick.
    errors: Floats  # These (2, 3) coefficients give the log of a pick's standard deviation in seconds.
    sensor_errors: Floats  # This is e, which each sensor adds to the log of the standard deviation.

    @classmethod
    def assumed(cls, site: Site) -> "Picking":
        odds, errors = np.zeros((2, 2, 3))
        odds[:, 0], errors[:, 0] = special.logit(_USUAL_CHANCES), np.log(site.layout.pick_sigma)
        return cls(
            metres=site.range, odds=odds, errors=errors, sensor_errors=np.zeros(len(site.layout.sensors))
        )

    def at(self, places: Floats, sizes: Floats, sensors: Floats) -> tuple[Floats, Floats]:
        """Return the probabilities of picks at average sensors, and their standard deviations in seconds.

        Both are (events, sensors, 2), with P before S. `places` is (events, 3) and `sensors` is (sensors, 3),
        in mine coordinates, and `sizes` is (events,).
        """
        terms = _terms(places, sizes, sensors, self.metres)
        return special.expit(terms @ self.odds.T), np.exp(terms @ self.errors.T)


def learn_picking(site: Site, events: list[Event], results: list[Result]) -> tuple[Sources, Picking]:
    """Fit the regressions to the assimilated events. `results` are their locations in a learnt model."""
    layout = site.layout
    kept = [pair for pair in zip(events, results, strict=True) if pair[1].status == "assimilated"]
    numbers = {name: number for number, name in enumerate(layout.sensor_ids)}
    residuals = np.full((len(kept), len(numbers), 2), np.nan)
    for row, (event, result) in zip(residuals, kept, strict=True):
        for pick, own in zip(event.picks, result.picks, strict=True):
            if own.disposition == "used":
                row[numbers[pick.sensor], int(pick.phase == "S")] = own.residual
    picked, surveyed = np.isfinite(residuals), np.array([event.source is not None for event, _ in kept])
    counts, working = picked.sum(axis=(1, 2)), picked.any(axis=(0, 2))
    sizes = special.logit((counts + 0.5) / (2 * working.sum() + 1))
    places, sensors = np.array([place_of(result) for _, result in kept]), layout.grid.to_mine(layout.sensors)
    metres = float(np.median(np.linalg.norm(places[:, None] - sensors, axis=-1)))
    terms = _terms(places, sizes - sizes.mean(), sensors, metres)

    # Residuals understate the errors, since locating an event fits four parameters, or one if its source is
    # surveyed.
    freedom = np.maximum(1 - np.where(surveyed, 1, 4) / counts, 0.1)[:, None, None]
    logs = np.log(np.maximum(np.abs(residuals), 1e-7) / np.sqrt(freedom)) - _LOG_OF_NORMAL
    start, errors = np.array([np.nanmean(logs), 0, 0]), []
    for phase in (0, 1):
        rows, values = terms[picked[..., phase]], logs[..., phase][picked[..., phase]]
        errors.append(np.linalg.solve(rows.T @ rows + np.eye(3), rows.T @ values + start))
    left = np.nansum(logs - terms @ np.transpose(errors), axis=(0, 2))
    odds = [
        _logistic(terms[:, working].reshape(-1, 3), picked[:, working, phase].ravel()) for phase in (0, 1)
    ]
    return (
        Sources(places=places, surveyed=surveyed, chances=picked.astype(float), sizes=sizes - sizes.mean()),
        Picking(
            metres=metres,
            odds=np.array(odds),
            errors=np.array(errors),
            sensor_errors=left / (picked.sum(axis=(0, 2)) + _SENSOR_PRIOR),
        ),
    )


def planned_sources(site: Site, places: Floats, picking: Picking) -> Sources:
    """Return events of average size at `places`, which is (events, 3) in mine coordinates."""
    layout, sizes = site.layout, np.zeros(len(places))
    chances = picking.at(places, sizes, layout.grid.to_mine(layout.sensors))[0]
    return Sources(places=places, surveyed=np.zeros(len(places), dtype=bool), chances=chances, sizes=sizes)


def _terms(places: Floats, sizes: Floats, sensors: Floats, metres: float) -> Floats:
    far = np.log(np.maximum(np.linalg.norm(places[:, None] - sensors, axis=-1) / metres, _NEAREST))
    return np.stack([np.ones_like(far), far, np.broadcast_to(sizes[:, None], far.shape)], axis=-1)


def _logistic(rows: Floats, picked: Mask) -> Floats:
    """Return the coefficients of a logistic regression of `picked` on `rows`.

    A standard normal prior keeps them finite for a phase that is always picked, or never.
    """
    values = np.zeros(rows.shape[1])
    for _ in range(_TURNS):
        chances = special.expit(rows @ values)
        curvature = rows.T @ (rows * (chances * (1 - chances))[:, None]) + np.eye(len(values))
        values += np.linalg.solve(curvature, rows.T @ (picked - chances) - values)
    return values
