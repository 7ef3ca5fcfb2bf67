"""Keeps the tests on rock and on sensors, and decides between them when one is met."""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.detection import faults
from stopewatch.detection.evidence import IGNORED, Evidence, Window
from stopewatch.detection.faults import Diagnosis, SensorFit
from stopewatch.detection.spheres import HANDICAPS, RADII, Bank, Sphere, sample_spheres
from stopewatch.enkf.screening import OUTLIER
from stopewatch.grid import Array, Lattice
from stopewatch.site import Site

_HISTORY = 400  # events
_PROBATION = 30  # picks by which a barred sensor is judged
_MARGIN = 3.0  # log-likelihood by which an explanation must beat its rival
_CORROBORATION = 0.3  # of the threshold, which a change must get from beyond its best sensor
_SECOND_FAULT = 8.0  # what it costs to blame one more sensor


@dataclass(frozen=True)
class RockChange:
    """The rock won. If it was hardly seen before, it is `structure` found and not a change."""

    spheres: list[Sphere]
    structure: bool
    onset: float
    strength: float
    events: list[str]
    sensors: list[int]


@dataclass(frozen=True)
class SensorChange:
    """A sensor won. It is barred if the fault is large; otherwise its station terms need learning again."""

    sensor: int
    barred: bool


@dataclass
class Fault:
    sensor: int
    onset: float
    diagnosis: Diagnosis
    events: int  # since the onset
    scores: list[float] = field(default_factory=list)  # its newest standardised residuals
    unjudged: int = 0


@dataclass
class Watch:
    banks: list[Bank]
    cusums: Array  # (sensors, tests)
    history: list[Evidence] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    outlier_rate: float = 0.0
    pause: int = 0  # events to wait before weighing a close case again

    @classmethod
    def start(cls, site: Site) -> "Watch":
        banks = [
            Bank.empty(site.layout.grid, share * site.range, less)
            for share, less in zip(RADII, HANDICAPS, strict=True)
        ]
        return cls(banks, np.zeros((len(site.layout.sensors), faults.TESTS)))

    @property
    def barred(self) -> list[int]:
        return [fault.sensor for fault in self.faults]

    def age(self, spans: float) -> None:
        """Forget recent coverage, by so many of its time constants."""
        for bank in self.banks:
            bank.seen[1] *= np.float32(np.exp(-spans))

    def add(self, event: Evidence, precision: Array) -> None:
        for bank in self.banks:
            bank.add(event, precision)
        trusted, scores = event.sigma < IGNORED, event.lone / event.lone_sigma
        ratios = faults.log_ratios(event, self.outlier_rate)
        np.add.at(self.cusums, event.sensor[trusted], ratios[trusted])
        np.maximum(self.cusums, 0, out=self.cusums)
        self.outlier_rate += 0.02 * (float(np.mean(np.abs(scores[trusted]) > OUTLIER)) - self.outlier_rate)
        self.history = [*self.history[1 - _HISTORY :], event]
        self.pause -= 1
        for fault in self.faults:
            own = scores[event.sensor == fault.sensor].tolist()
            fault.scores = (fault.scores + own)[-_PROBATION:]
            fault.events += 1
            fault.unjudged += len(own)

    def review_faults(self, site: Site) -> None:
        """Let sensors that are sound again back in, and keep the diagnosis of the others current."""
        self.faults = [
            fault
            for fault in self.faults
            if len(fault.scores) < _PROBATION or not faults.is_sound(np.array(fault.scores))
        ]
        for fault in self.faults:
            # A fault that has just ended would be misread from a mixture of bad and good picks.
            if fault.unjudged >= _PROBATION / 2 and not faults.is_sound(np.array(fault.scores[-8:])):
                window = Window(self.history[-min(fault.events, 150) :])
                if np.count_nonzero(window.sensor == fault.sensor) >= 10:
                    fault.diagnosis = SensorFit(window, fault.sensor, site.layout.sensors).diagnose()[0]
                fault.unjudged = 0

    def verdict(self, site: Site, rng: np.random.Generator) -> RockChange | SensorChange | None:
        """The better explanation, once a test is met; None while there is none, or the case is close."""
        threshold = site.settings.filter.threshold
        strength, sphere = max((bank.best() for bank in self.banks), key=lambda best: best[0])
        suspect = int(np.argmax(self.cusums.max(axis=1)))
        suspicion = self.cusums[suspect].max()
        if self.pause > 0 or max(strength, suspicion) < threshold:
            return None
        self.pause = 3
        if suspicion >= threshold and (found := self._weigh_sensor(site, suspect, sphere, strength)):
            return found
        return self._weigh_rock(site, sphere, strength, rng) if strength >= threshold else None

    def _weigh_sensor(self, site: Site, sensor: int, sphere: Sphere, strength: float) -> SensorChange | None:
        test = int(np.argmax(self.cusums[sensor]))
        ratios = [
            faults.log_ratios(event, self.outlier_rate)[event.sensor == sensor, test].sum()
            for event in self.history
        ]
        window = Window(self.history[-1 - int(np.argmax(np.cumsum(ratios[::-1]))) :])
        if np.count_nonzero(window.sensor == sensor) < 6:
            return None
        diagnosis, delay = SensorFit(window, sensor, site.layout.sensors).diagnose()
        if strength >= site.settings.filter.threshold / 2:
            gains = window.gains(sphere.delay(window.paths, window.travel))
            shared = gains[window.sensor == sensor].sum() > _MARGIN
            if shared and gains.sum() > window.gains(delay).sum() - _MARGIN:
                return None
        return self._blame(site, window, sensor, diagnosis)

    def _weigh_rock(
        self, site: Site, start: Sphere, strength: float, rng: np.random.Generator
    ) -> RockChange | SensorChange | None:
        threshold, layout, history = site.settings.filter.threshold, site.layout, Window(self.history)
        window = Window(self.history[history.onset(start.delay(history.paths, history.travel)) :])
        spheres = sample_spheres(window, start, site.range, layout.grid.extent, rng)
        window = Window(self.history[history.onset(spheres[0].delay(history.paths, history.travel)) :])
        gains = window.gains(spheres[0].delay(window.paths, window.travel))
        if gains.sum() < threshold / 2:  # a few wild picks met the Gaussian test, and fail the robust one
            self._doubt(start.centre, 2 * start.radius, threshold)
            return None

        support = np.bincount(window.sensor, gains, len(layout.sensors))
        events, ranked = window.strongest(gains, 0.5)
        fits = [SensorFit(window, sensor, layout.sensors) for sensor in ranked[:3]]
        rivals = [
            max(window.gains(d).sum() for d in (fit.diagnose()[1], fit.station_terms())) for fit in fits
        ]
        rival = sum(rivals[:1]) + sum(max(gain - _SECOND_FAULT, 0) for gain in rivals[1:])
        if gains.sum() - support.max() >= _CORROBORATION * threshold and gains.sum() >= rival + _MARGIN:
            return self._declare(window, spheres, events, ranked, strength)
        if ranked and (rival >= gains.sum() + _MARGIN or strength >= 2.5 * threshold):
            self._doubt(start.centre, 2 * start.radius, threshold)
            return self._blame(site, window, ranked[0], fits[0].diagnose()[0])
        return None

    def _declare(
        self, window: Window, spheres: list[Sphere], events: list[str], sensors: list[int], strength: float
    ) -> RockChange:
        best = spheres[0]
        # Only rock that was seen before the onset can be said to have changed.
        bank = min(self.banks, key=lambda bank: abs(np.log(bank.radius / best.radius)))
        probe = Sphere(best.centre, bank.radius, 0.01).delay(window.paths, window.travel)
        since = -(window.gains(probe) + window.gains(-probe)).sum() / 0.01**2
        structure = bank.seen_at(best.centre) < 1.5 * since
        for event in window.events:
            delay = best.delay(event.paths, event.travel)
            fitted = event.jacobian @ np.linalg.lstsq(event.jacobian, delay, rcond=None)[0]
            event.residual, event.lone = event.residual - delay + fitted, event.lone - delay + fitted
        for each in self.banks:
            each.cusums[each.lattice.near(best.centre, 4 * best.radius + each.radius)] = 0
            each.cusums[each.cusums > strength / 3] = 0
        self.cusums[sensors] = 0
        return RockChange(spheres, structure, window.events[0].time, strength, events, sensors)

    def _blame(self, site: Site, window: Window, sensor: int, diagnosis: Diagnosis) -> SensorChange:
        own = window.sensor == sensor
        scores = np.abs(window.lone[own] / window.lone_sigma[own])
        barred = len(scores) >= 6 and np.mean(np.minimum(scores, OUTLIER) ** 2) > 3.5
        if barred:
            self.faults.append(Fault(sensor, window.events[0].time, diagnosis, len(window.events)))
        for event in self.history:
            event.sigma = np.where(event.sensor == sensor, IGNORED, event.sigma)
        self.cusums[sensor] = 0
        self._doubt(site.layout.sensors[sensor], site.range, site.settings.filter.threshold)
        self.pause = 0
        return SensorChange(sensor, bool(barred))

    def _doubt(self, place: Array, reach: float, threshold: float) -> None:
        """Take back most of the evidence for spheres around a place."""
        for bank in self.banks:
            nodes = bank.lattice.near(place, reach + bank.radius)
            bank.cusums[nodes] = np.minimum(bank.cusums[nodes], threshold / 4)

    def detectable(self, threshold: float, lattice: Lattice) -> Array:
        """The change, in a sphere of the middle radius, at which recent rays would have met the test."""
        bank = self.banks[1]
        least = np.sqrt(2 * threshold / np.maximum(bank.seen[1], np.float32(2 * threshold)))
        return bank.lattice.resample(least, lattice).ravel()
