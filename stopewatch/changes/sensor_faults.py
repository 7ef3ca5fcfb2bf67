"""What may be wrong with one sensor: its clock, its place, its cables or its picks.

A pick's standardised leave-one-out residual z is Gaussian, but for outliers. So the log-likelihood ratio of a
fault that would delay it by d standard deviations is

    L = ln[(exp(-(z - d)^2 / 2) + c) / (exp(-z^2 / 2) + c)]

where c is the likelihood of an outlier. A sensor has a CUSUM of L for each of several delays and shifts of
its place, and one for a raised rate of outliers. Once a sum is large, each kind of fault is fitted under
Cauchy's loss, and the likeliest is the diagnosis.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Literal

import numpy as np

from stopewatch.arrays import Floats
from stopewatch.changes.constants import (
    DIAGNOSIS_PENALTY,
    FARTHEST_SHIFT_METRES,
    HEALTHY_VARIANCE,
    OUTLIER_LIKELIHOOD,
    OUTLIER_RATES,
    SHAPE_ERROR,
    SIGNIFICANT,
    TESTED_DELAYS,
    VP_OVER_VS,
)
from stopewatch.changes.model_residuals import ModelResiduals, ResidualSeries
from stopewatch.location.huber import MOST_REWEIGHTINGS
from stopewatch.location.robust import CAUCHY, MAD_TO_SIGMA, OUTLIER, weighted_fit

FaultKind = Literal["clock_offset", "clock_drift", "position", "swapped", "phase_mislabelled", "noisy"]


@dataclass(frozen=True)
class Diagnosis:
    """The likeliest fault of one sensor. Only the size that belongs to its kind is set."""

    kind: FaultKind
    scatter: float  # This is the root mean square of the sensor's residuals, in seconds.
    offset: float | None = None  # The newest pick is late by this many seconds.
    drift: float | None = None  # The clock's offset grows by this many seconds an hour.
    shift: Floats | None = None  # This leads from the surveyed to the likely place, in local metres.
    other: int | None = None  # It seems to have been swapped with this sensor.


@cache
def _tested() -> tuple[Floats, Floats]:
    """The delays that are looked for, in pick errors, and the shifts, in the distance that P covers in one.

    The shifts point to the faces and the corners of a cube. Each gives those delays, as a root mean square
    over all directions of the rays.
    """
    directions = np.array([d for d in product((-1.0, 0.0, 1.0), repeat=3) if np.abs(d).sum() in (1, 3)])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shifts = np.vstack([np.sqrt(3) * delay * directions for delay in TESTED_DELAYS])
    return np.outer(TESTED_DELAYS, [1, -1]).ravel(), shifts


def count_of_tests() -> int:
    """The number of CUSUMs that each sensor has. The last is for a raised rate of outliers."""
    return sum(map(len, _tested())) + 1


def directions_of(event: ModelResiduals) -> Floats:
    """The (rays, 3) unit vectors from the source to the sensors."""
    chord = event.paths[:, -1] - event.paths[:, 0]
    return chord / np.maximum(np.linalg.norm(chord, axis=1, keepdims=True), 1e-6)


def log_ratios(event: ModelResiduals, outlier_rate: float, usual: Floats) -> Floats:
    """Each pick's log-likelihood ratio for each tested fault of its sensor, with a row for each pick.

    `outlier_rate` is the whole network's. The filter's station terms absorb the mean delay of a survey that
    has always been wrong. So shifts are looked for about `usual` (sensors, 3), the mean direction of each
    sensor's rays, where that is not zero.
    """
    (steady, shifts), direction = _tested(), directions_of(event) - usual[event.sensor]
    slower = np.where(event.phase == 1, VP_OVER_VS, 1.0)[:, None]
    delays = np.hstack([np.tile(steady, (len(direction), 1)), slower * direction @ shifts.T])
    z = event.z_scores[:, None]
    with_fault, without = (np.exp(-0.5 * each**2) + OUTLIER_LIKELIHOOD for each in (z - delays, z))
    excess, faulty = OUTLIER_RATES
    healthy = min(outlier_rate + excess, faulty - excess)
    outliers = np.where(abs(z) > OUTLIER, faulty / healthy, (1 - faulty) / (1 - healthy))
    return np.log(np.hstack([with_fault / without, outliers]))


def is_healthy(z_scores: Floats) -> bool:
    """Whether a sensor's standardised residuals look like any other's."""
    inliers = z_scores[np.abs(z_scores) < SIGNIFICANT]
    if len(inliers) < (1 - 2 * OUTLIER_RATES[0]) * len(z_scores):
        return False
    return bool(abs(inliers.mean()) < TESTED_DELAYS[0] / 2 and np.mean(inliers**2) < HEALTHY_VARIANCE)


class SensorFit:
    """Explanations of one sensor's leave-one-out residuals.

    `terms` are its P and S station terms, in seconds, if they may be what the filter has made of a wrong
    survey.
    """

    def __init__(
        self, series: ResidualSeries, sensor: int, sensors: Floats, terms: Floats | None = None
    ) -> None:
        self._sensor, self._sensors = sensor, sensors
        own = self._own = series.sensor == sensor
        self._residual, self._sigma, self._phase = (
            series.left_out_residual[own],
            series.left_out_sigma[own],
            series.phase[own],
        )
        self._sources, self._travel = series.paths[own, 0].astype(float), series.travel[own]
        self._distance = np.maximum(np.linalg.norm(sensors[sensor] - self._sources, axis=1), 1e-6)
        self._hours = (series.seconds[own] - series.seconds.max()) / 3600
        self._in_terms = 0.0 if terms is None else terms[self._phase]
        self._scatter = float(np.sqrt(np.mean(self._residual**2)))

    def diagnose(self) -> tuple[Diagnosis, Floats]:
        """The likeliest fault, and the delay that it gives every pick of the series.

        A cause is named only if it explains the picks better than calling them erratic does.
        """
        scatter, ones = self._scatter, np.ones((len(self._residual), 1))
        line = np.column_stack([ones, self._hours])
        offset, (start, drift), shift = self._fit(ones)[0], self._fit(line), self._shift()
        others = [n for n in range(len(self._sensors)) if n != self._sensor]
        other = min(others, key=lambda n: self._loss(self._moved(self._sensors[n])))
        exchanged = self._travel * np.where(self._phase == 0, VP_OVER_VS - 1, 1 / VP_OVER_VS - 1)
        exchanged *= np.abs(self._residual - exchanged) < np.abs(self._residual)
        exchanged *= np.mean(exchanged != 0) > OUTLIER_RATES[0]  # Any sensor has such a pick at times.
        steady = self.steady_delays()
        causes = [  # Each comes with its number of parameters.
            (1, offset * ones[:, 0], Diagnosis("clock_offset", scatter, offset=float(offset))),
            # Rays from one cluster cannot separate a delay of each phase from a wrong place. The delays are
            # the likelier, and have fewer parameters.
            (
                2,
                steady[self._phase],
                Diagnosis("clock_offset", scatter, offset=float(steady[self._phase.min()])),
            ),
            (
                2,
                line @ [start, drift],
                Diagnosis("clock_drift", scatter, offset=float(start), drift=float(drift)),
            ),
            (
                3,
                self._moved(self._sensors[self._sensor] + shift),
                Diagnosis("position", scatter, shift=shift),
            ),
            (2, self._moved(self._sensors[other]), Diagnosis("swapped", scatter, other=other)),
            (1, exchanged, Diagnosis("phase_mislabelled", scatter)),
        ]
        causes = [cause for cause in causes if cause[2].kind != "position" or shift.any()]
        losses = [
            self._mixture_loss(delay, OUTLIER_RATES[0]) + DIAGNOSIS_PENALTY * count
            for count, delay, _ in causes
        ]
        _, delay, diagnosis = causes[int(np.argmin(losses))]
        if min(losses) > min(
            self._mixture_loss(0 * delay, share) for share in np.linspace(2 * OUTLIER_RATES[0], 1, 4)
        ):
            diagnosis = Diagnosis("noisy", scatter)
            delay = self._residual * (np.abs(self._residual) > OUTLIER * self._sigma)
        everywhere = np.zeros(len(self._own))
        everywhere[self._own] = delay
        return diagnosis, everywhere

    def evidence_of_shift(self) -> float:
        """The log-likelihood ratio of a wrong place against steady station terms."""
        moved = self._moved(self._sensors[self._sensor] + self._shift())
        return self._loss(self.steady_delays()[self._phase]) - self._loss(moved)

    def steady_delays(self) -> Floats:
        """The delay of its P picks and of its S picks, in seconds. A phase with none gets the other's."""
        delays = self._fit(np.eye(2)[self._phase])
        return np.where(np.isin([0, 1], self._phase), delays, delays[::-1])

    def is_steady(self) -> bool:
        """Whether it would be healthy but for those delays."""
        return is_healthy((self._residual - self.steady_delays()[self._phase]) / self._sigma)

    def share_of_travel(self) -> float:
        """Its median residual, as a share of its rays' travel time."""
        return float(np.median(self._residual / self._travel))

    def _moved(self, place: Floats) -> Floats:
        return (
            self._travel * (np.linalg.norm(place - self._sources, axis=1) / self._distance - 1)
            - self._in_terms
        )

    def _loss(self, delay: Floats) -> float:
        return float(
            (CAUCHY**2 + 1) / 2 * np.log1p(((self._residual - delay) / self._sigma / CAUCHY) ** 2).sum()
        )

    def _mixture_loss(self, delay: Floats, share: float) -> float:
        """The negative log-likelihood if that share of picks is erratic, and the rest late by `delay`."""
        sigma, wide = np.hypot(self._sigma, SHAPE_ERROR * delay), np.maximum(self._scatter, self._sigma)
        explained = np.exp(-0.5 * ((self._residual - delay) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        erratic = 1 / (np.pi * wide * (1 + (self._residual / wide) ** 2))
        return float(-np.log((1 - share) * explained + share * erratic).sum())

    def _step(self, columns: Floats, remaining: Floats) -> Floats:
        scale = max(1.0, MAD_TO_SIGMA * float(np.median(np.abs(remaining / self._sigma))))
        return weighted_fit(
            np.ascontiguousarray(columns), remaining, 1 / ((CAUCHY * scale * self._sigma) ** 2 + remaining**2)
        )

    def _fit(self, columns: Floats) -> Floats:
        values = np.zeros(columns.shape[1])
        for _ in range(MOST_REWEIGHTINGS):
            values += self._step(columns, self._residual - columns @ values)
        return values

    def _shift(self) -> Floats:
        """The vector from its surveyed place to the one that fits best, or zero if that is implausible.

        Rays from one side leave a fit free to run off to any distance. No survey is wrong by more than half
        the size of the array.
        """
        surveyed = self._sensors[self._sensor]
        place, longest = surveyed.copy(), float(np.median(self._distance)) / 3
        farthest = min(FARTHEST_SHIFT_METRES, float(np.ptp(self._sensors, axis=0).max()) / 2)
        for _ in range(MOST_REWEIGHTINGS):
            away = place - self._sources
            slope = self._travel / self._distance / np.maximum(np.linalg.norm(away, axis=1), 1e-6)
            step = self._step(away * slope[:, None], self._residual - self._moved(place))
            place += step * min(1.0, longest / max(float(np.linalg.norm(step)), 1e-9))
        return (place - surveyed) * (np.linalg.norm(place - surveyed) <= farthest)
