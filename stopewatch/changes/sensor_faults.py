"""The rival tests: is one sensor's clock, position or picking at fault?"""

from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from stopewatch.changes.evidence import Evidence, Window
from stopewatch.grid import Array
from stopewatch.location.robust import OUTLIER, weighted_fit

FaultKind = Literal["clock_offset", "clock_drift", "position", "swapped", "phase_mislabelled", "noisy"]

_DIRECTIONS = np.array([d for d in product((-1.0, 0.0, 1.0), repeat=3) if np.abs(d).sum() in (1, 3)])
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
_DELAYS = np.array([1.5, -1.5, 3.0, -3.0])  # in pick errors
_SHIFTS = np.vstack([2.5 * _DIRECTIONS, 5 * _DIRECTIONS])  # in the distance that P covers in a pick error
_STRAY = 0.01  # likelihood of an outlier, beside a Gaussian's peak
_BAD_RATE = 0.6  # of outliers at a faulty sensor
_PARAMETER_COST = 4.0  # the gain in log-likelihood that one more parameter must bring
TESTS = len(_DELAYS) + len(_SHIFTS) + 1


@dataclass(frozen=True)
class Diagnosis:
    """The likeliest fault of one sensor. Only the size that belongs to its kind is set."""

    kind: FaultKind
    scatter: float  # root mean square of the sensor's residuals, seconds
    offset: float | None = None  # seconds, late positive, at the newest pick
    drift: float | None = None  # seconds an hour
    shift: Array | None = None  # local metres from the surveyed to the likely place
    other: int | None = None  # the sensor that it seems swapped with


def log_ratios(event: Evidence, outlier_rate: float) -> Array:
    """(rays, TESTS): each pick's log-likelihood ratio for each fault of its sensor."""
    chord = event.paths[:, -1] - event.paths[:, 0]
    direction = chord / np.maximum(np.linalg.norm(chord, axis=1, keepdims=True), 1e-6)
    slower = np.where(event.phase == 1, np.sqrt(3), 1.0)[:, None]
    delays = np.hstack([np.tile(_DELAYS, (len(chord), 1)), slower * direction @ _SHIFTS.T])
    score = (event.lone / event.lone_sigma)[:, None]
    moved = score - delays
    ratios = np.log((np.exp(-0.5 * moved**2) + _STRAY) / (np.exp(-0.5 * score**2) + _STRAY))
    rate = float(np.clip(1.5 * outlier_rate, 0.1, 0.5))
    wild = np.where(abs(score) > OUTLIER, np.log(_BAD_RATE / rate), np.log((1 - _BAD_RATE) / (1 - rate)))
    return np.hstack([ratios, wild])


def is_sound(scores: Array) -> bool:
    """Whether a sensor's standardised residuals look like any other's."""
    tame = scores[np.abs(scores) < 3]
    return bool(len(tame) >= 0.8 * len(scores) and abs(tame.mean()) < 0.6 and np.mean(tame**2) < 1.6)


def shared_clock(window: Window, sensors: list[int]) -> Array:
    """Every pick's delay if these sensors are on one wrong clock."""
    own = np.isin(window.sensor, sensors)
    return own * float(np.median(window.lone[own]))


class SensorFit:
    """Explanations of one sensor's residuals in a window."""

    def __init__(self, window: Window, sensor: int, sensors: Array) -> None:
        self._window, self._sensor, self._sensors = window, sensor, sensors
        own = self._own = window.sensor == sensor
        self._residual, self._sigma, self._phase = window.lone[own], window.lone_sigma[own], window.phase[own]
        self._sources, self._travel = window.paths[own, 0].astype(float), window.travel[own]
        self._distance = np.maximum(np.linalg.norm(sensors[sensor] - self._sources, axis=1), 1e-6)
        self._hours = (window.time[own] - window.time.max()) / 3600

    def diagnose(self) -> tuple[Diagnosis, Array]:
        """The likeliest fault, and the delay that it gives every pick of the window."""
        scatter, ones = float(np.sqrt(np.mean(self._residual**2))), np.ones((len(self._residual), 1))
        offset = self._fit(ones)
        line = np.column_stack([ones, self._hours])
        trend = self._fit(line)
        shift = self._shift()
        other = min(range(len(self._sensors)), key=lambda n: self._cost(self._moved(self._sensors[n])))
        exchanged = self._travel * np.where(self._phase == 0, np.sqrt(3) - 1, 1 / np.sqrt(3) - 1)
        fits = [
            (1, ones @ offset, Diagnosis("clock_offset", scatter, offset=float(offset[0]))),
            (2, line @ trend, Diagnosis("clock_drift", scatter, float(trend[0]), float(trend[1]))),
            (
                3,
                self._moved(self._sensors[self._sensor] + shift),
                Diagnosis("position", scatter, shift=shift),
            ),
        ]
        if other != self._sensor:
            fits.append((0, self._moved(self._sensors[other]), Diagnosis("swapped", scatter, other=other)))
        _, delay, diagnosis = min(fits, key=lambda fit: self._cost(fit[1]) + _PARAMETER_COST * fit[0])
        if np.mean(np.abs(self._residual - delay) < 3 * self._sigma) < 0.6 or abs(delay).max() < scatter / 3:
            wild = np.abs(self._residual) > OUTLIER * self._sigma
            mislabelled = np.abs(self._residual - exchanged) < 0.15 * np.abs(exchanged) + 3 * self._sigma
            if wild.any() and mislabelled[wild].mean() > 0.6:
                diagnosis, delay = Diagnosis("phase_mislabelled", scatter), exchanged * mislabelled
            elif np.mean(np.abs(self._residual - delay) < 0.25 * scatter) < 0.6:
                diagnosis, delay = Diagnosis("noisy", scatter), self._residual * wild
        return diagnosis, self._spread(delay)

    def station_terms(self) -> Array:
        """The delays of a steady P term and a steady S term."""
        phases = np.eye(2)[self._phase]
        return self._spread(phases @ self._fit(phases))

    def lead_of_shift(self) -> float:
        """The log-likelihood by which a wrong position beats steady station terms."""
        moved = self._moved(self._sensors[self._sensor] + self._shift())
        return self._cost(self.station_terms()[self._own]) - self._cost(moved)

    def _spread(self, delay: Array) -> Array:
        everywhere = np.zeros(len(self._own))
        everywhere[self._own] = delay
        return everywhere

    def _moved(self, place: Array) -> Array:
        return self._travel * (np.linalg.norm(place - self._sources, axis=1) / self._distance - 1)

    def _cost(self, delay: Array) -> float:
        return float(2.5 * np.log1p(((self._residual - delay) / self._sigma) ** 2 / 4).sum())

    def _step(self, columns: Array, left: Array) -> Array:
        scale = max(1.0, 1.5 * float(np.median(np.abs(left / self._sigma))))
        return weighted_fit(
            np.ascontiguousarray(columns), left, 1 / (4 * (scale * self._sigma) ** 2 + left**2)
        )

    def _fit(self, columns: Array) -> Array:
        values = np.zeros(columns.shape[1])
        for _ in range(10):
            values += self._step(columns, self._residual - columns @ values)
        return values

    def _shift(self) -> Array:
        surveyed = self._sensors[self._sensor]
        place, longest = surveyed.copy(), float(np.median(self._distance)) / 3
        for _ in range(15):
            away = place - self._sources
            slope = self._travel / self._distance / np.maximum(np.linalg.norm(away, axis=1), 1e-6)
            step = self._step(away * slope[:, None], self._residual - self._moved(place))
            place += step * min(1.0, longest / max(float(np.linalg.norm(step)), 1e-9))
        return place - surveyed
