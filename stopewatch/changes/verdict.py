"""Keeps the tests on rock and on sensors, and decides between them when one is met."""

from dataclasses import dataclass, field

import numpy as np

from stopewatch.changes import sensor_faults
from stopewatch.changes.evidence import IGNORED, Evidence, Window
from stopewatch.changes.sensor_faults import Diagnosis, SensorFit
from stopewatch.changes.spheres import HANDICAPS, RADII, Bank, Sphere, sample_spheres
from stopewatch.grid import Array, Lattice
from stopewatch.location.robust import OUTLIER
from stopewatch.mine.site import Site

_HISTORY = 400  # events
_PROBATION = 30  # picks by which a barred sensor is judged
_SLIGHT = 1.8  # pick errors; a steady delay below this is a station term, and no fault
_MARGIN = 3.0  # log-likelihood by which an explanation must beat its rival
_ROCK_MARGIN = 6.0  # the same for a sphere, which has more ways to fit, and costs more when it is wrong
_ONE_CLOCK = 6  # sensors that may share a digitiser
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
class Correction:
    """Seconds to add to a sensor's station terms, and whether they are to be learnt again."""

    sensor: int
    seconds: float
    relearn: bool


@dataclass(eq=False)
class Fault:
    """A sensor that won a test, and is barred. A slight fault is `named` only if probation confirms it."""

    sensor: int
    onset: float
    diagnosis: Diagnosis
    events: int  # since the onset
    named: bool
    residuals: list[float] = field(default_factory=list)  # its newest, in seconds
    scores: list[float] = field(default_factory=list)  # the same, standardised
    unjudged: int = 0


@dataclass
class Watch:
    banks: list[Bank]
    cusums: Array  # (sensors, tests)
    excused: Array  # seconds of slight faults that each sensor's station terms have taken over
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
        sensors = len(site.layout.sensors)
        return cls(banks, np.zeros((sensors, sensor_faults.TESTS)), np.zeros(sensors))

    @property
    def barred(self) -> list[int]:
        return [fault.sensor for fault in self.faults]

    @property
    def doubted(self) -> list[int]:
        """Those that are barred, or have had a slight fault excused."""
        return [*self.barred, *np.flatnonzero(self.excused).tolist()]

    @property
    def named(self) -> list[Fault]:
        return [fault for fault in self.faults if fault.named]

    def age(self, spans: float) -> None:
        """Forget recent coverage, by so many of its time constants."""
        for bank in self.banks:
            bank.seen[1] *= np.float32(np.exp(-spans))

    def add(self, event: Evidence, precision: Array) -> None:
        for bank in self.banks:
            bank.add(event, precision)
        trusted, scores = event.sigma < IGNORED, event.lone / event.lone_sigma
        ratios = sensor_faults.log_ratios(event, self.outlier_rate)
        np.add.at(self.cusums, event.sensor[trusted], ratios[trusted])
        np.maximum(self.cusums, 0, out=self.cusums)
        self.outlier_rate += 0.02 * (float(np.mean(np.abs(scores[trusted]) > OUTLIER)) - self.outlier_rate)
        self.history = [*self.history[1 - _HISTORY :], event]
        self.pause -= 1
        for fault in self.faults:
            own = scores[event.sensor == fault.sensor].tolist()
            fault.scores = (fault.scores + own)[-_PROBATION:]
            fault.residuals = (fault.residuals + event.lone[event.sensor == fault.sensor].tolist())[
                -_PROBATION:
            ]
            fault.events += 1
            fault.unjudged += len(own)

    def review_faults(self, site: Site) -> list[Correction]:
        """Let sensors that are sound back in, confirm the others, and keep their diagnoses current."""
        corrections = []
        for fault in list(self.faults):
            sensor, scores = fault.sensor, np.array(fault.scores)
            judged = len(scores) >= _PROBATION
            if judged and not fault.named:
                offset = float(np.median(fault.residuals))
                sigma = float(np.abs(fault.residuals).sum() / np.abs(scores).sum())
                # A creeping clock is many slight faults, so those that were excused count against it.
                slight = abs(offset + self.excused[sensor]) < _SLIGHT * sigma
                if (
                    slight
                    and sensor_faults.is_sound(scores - offset / sigma)
                    and not self._misplaced(fault, site)
                ):
                    self.faults.remove(fault)
                    self.excused[sensor] += offset
                    corrections.append(Correction(sensor, offset, relearn=True))
                    continue
                fault.named = True
            if fault.named and self.excused[sensor]:
                corrections.append(self._take_back(fault))
            elif judged and sensor_faults.is_sound(scores):
                self.faults.remove(fault)
                continue
            # A fault that has just ended would be misread from a mixture of bad and good picks.
            if fault.unjudged >= _PROBATION / 2 and not sensor_faults.is_sound(scores[-8:]):
                window = self._since_onset(fault)
                if np.count_nonzero(window.sensor == sensor) >= 10:
                    fault.diagnosis = SensorFit(window, sensor, site.layout.sensors).diagnose()[0]
                fault.unjudged = 0
        return corrections

    def _since_onset(self, fault: Fault) -> Window:
        return Window(self.history[-min(fault.events, 150) :])

    def _misplaced(self, fault: Fault, site: Site) -> bool:
        """While events come from one side, a wrong survey passes for a steady delay. Earlier picks tell."""
        fit = SensorFit(self._since_onset(fault), fault.sensor, site.layout.sensors)
        return fit.lead_of_shift() >= site.settings.filter.threshold

    def _take_back(self, fault: Fault) -> Correction:
        seconds, self.excused[fault.sensor] = float(self.excused[fault.sensor]), 0.0
        for event in self.history:
            event.lone = event.lone + seconds * (event.sensor == fault.sensor)
        fault.scores, fault.residuals = [], []
        return Correction(fault.sensor, -seconds, relearn=False)

    def verdict(self, site: Site, rng: np.random.Generator) -> RockChange | Fault | None:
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

    def _weigh_sensor(self, site: Site, sensor: int, sphere: Sphere, strength: float) -> Fault | None:
        test = int(np.argmax(self.cusums[sensor]))
        ratios = [
            sensor_faults.log_ratios(event, self.outlier_rate)[event.sensor == sensor, test].sum()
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
    ) -> RockChange | Fault | None:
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
        for count in range(2, min(len(ranked), _ONE_CLOCK) + 1):
            shared = sensor_faults.shared_clock(window, ranked[:count])
            rival = max(rival, window.gains(shared).sum() - (count - 1))
        if gains.sum() - support.max() >= _CORROBORATION * threshold and gains.sum() >= rival + _ROCK_MARGIN:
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

    def _blame(self, site: Site, window: Window, sensor: int, diagnosis: Diagnosis) -> Fault:
        own = window.sensor == sensor
        scores = np.abs(window.lone[own] / window.lone_sigma[own])
        plain = len(scores) >= 6 and np.mean(np.minimum(scores, OUTLIER) ** 2) > 2 + _SLIGHT**2
        self.faults.append(Fault(sensor, window.events[0].time, diagnosis, len(window.events), bool(plain)))
        for event in self.history:
            event.sigma = np.where(event.sensor == sensor, IGNORED, event.sigma)
        self.cusums[sensor] = 0
        self._doubt(site.layout.sensors[sensor], site.range, site.settings.filter.threshold)
        self.pause = 0
        return self.faults[-1]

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
