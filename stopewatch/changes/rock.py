"""The test for changed rock. A change is detected here, and `alerts/rock.py` gives it its level.

Each event goes through these steps:

1. `station_terms.py` predicts its picks from earlier ones, and leaves the residuals r.
2. `scan.py` adds them to a CUSUM S for every template, and proposes the best for each size of change.
3. If S reaches 0.85 of the threshold of `threshold.py`, then `statistic.py` works out the statistic T.
4. If T reaches the threshold, a change is detected. So the rule is min(T, S / 0.85) >= threshold, and the
   threshold is calibrated on that same quantity.
5. A detection adds an increment to the change field of `field.py`, whose shape `inversion.py` fits. Its
   delays are taken off all later picks. The field's regions, which `register.py` keeps, become the alerts.

Two other kinds of candidate need no CUSUM. A *lobe*, which is a part of a fitted shape that no detection
supports, is tested at the median of the sizes' thresholds. A further step of a region that has not been
accepted is tested at 0.6 of that.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes import clocks, inversion, statistic
from stopewatch.changes.background import Background
from stopewatch.changes.clocks import ClockStep
from stopewatch.changes.constants import (
    AGE_RATIO,
    BLOCK_EVENTS,
    CLOCK_EVIDENCE,
    FEWEST_EVENTS,
    FURTHER_STEP,
    IGNORED,
    MOST_OPEN,
    RECENT_EVENTS,
    REVERSED_SHARE,
    SCAN_SHARE,
    SHARED_CLOCK_MARGIN,
    SPHERE_RADII,
    WINDOW_PICKS,
)
from stopewatch.changes.contamination import StationSteps
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.expected import is_mostly_expected
from stopewatch.changes.field import (
    Anomaly,
    ChangeField,
    Increment,
    Onset,
    Template,
    delays_of,
    sensitivities,
)
from stopewatch.changes.history import History, Window
from stopewatch.changes.onsets import likeliest_onset
from stopewatch.changes.register import Register, unexpected
from stopewatch.changes.scan import Candidate, Scan, lowest_caution
from stopewatch.changes.station_terms import StationTerms
from stopewatch.changes.statistic import ErrorModel, Evaluation
from stopewatch.changes.threshold import Threshold
from stopewatch.location.observation import Observation
from stopewatch.mine.site import Site
from stopewatch.model import Model


@dataclass(frozen=True)
class Detection:
    """An increment that has just been found, and that the filter is to add to its model."""

    anomaly: Anomaly
    onset: Onset


@dataclass(kw_only=True)
class RockTest:
    station_terms: StationTerms
    scan: Scan
    threshold: Threshold
    station_steps: StationSteps
    change: ChangeField
    register: Register = field(default_factory=Register)
    background: Background = field(default_factory=Background)
    history: History = field(default_factory=History)
    # This lobe of the last fit is to be tested at the next event.
    proposed: list[Candidate] = field(default_factory=list)
    # These steps are passed on to the test of the sensors.
    clock_steps: list[ClockStep] = field(default_factory=list)

    @classmethod
    def start(cls, site: Site) -> "RockTest":
        scan, sensors = Scan.start(site), len(site.layout.sensors)
        return cls(
            station_terms=StationTerms.start(sensors),
            scan=scan,
            threshold=Threshold.start(len(scan.sizes)),
            station_steps=StationSteps(np.zeros((2 * sensors, 2))),
            change=ChangeField.start(site),
        )

    def add(
        self, site: Site, observation: Observation, seconds: float, model: Model, allowed: Mask
    ) -> list[Detection]:
        """Test an event of that time, using only the `allowed` picks, whose sensors are not excluded.

        `model` is the filter's.
        """
        self._compare(site, observation, seconds, model, allowed)
        sizes, candidates = self.scan.sizes, self.scan.add(site, self.history)
        if not np.array_equal(sizes, self.scan.sizes):  # The site's caution levels have changed.
            self.threshold.change_sizes(sizes, self.scan.sizes)
        thresholds = self.threshold.values(site)
        # A late event's own date would lengthen the span from which the rate of events is worked out.
        null_sample = partial(self._null_sample, site, float(thresholds.min()))
        self.threshold.note(candidates, self.history.latest, null_sample)
        if not site.settings.filter.test or self.threshold.events < FEWEST_EVENTS:
            return []
        best, threshold = max(
            zip(candidates, thresholds.tolist(), strict=True), key=lambda pair: pair[0].evidence / pair[1]
        )
        usual, proposed, self.proposed = float(np.median(thresholds)), self.proposed, []
        found = [each for lobe in proposed for each in self._test(site, lobe, usual, scanned=False)]
        found = found or self._test_for_a_further_step(site, FURTHER_STEP * usual)
        is_due = best.evidence >= SCAN_SHARE * threshold
        # What looks like a new change may be the error of a recent one, so that is fitted again first.
        self._refit_one_that_grew(site, early=is_due)
        return found + (self._test(site, best, threshold) if is_due and not found else [])

    def _test(
        self, site: Site, candidate: Candidate, threshold: float, *, scanned: bool = True
    ) -> list[Detection]:
        """Detect a candidate if its statistic reaches the threshold. A lobe was not `scanned`."""
        found = self._evaluate(site, candidate, threshold)
        if found.statistic >= threshold:
            templates = [Template(each, 0) for each in self.scan.alternatives(site, candidate)]
            templates.append(Template(candidate.ellipsoid, int(np.sign(candidate.amount))))
            self.scan.lower(site, candidate, 0)
            self.threshold.leave_out(candidate.onset)
            return [self._detect(site, templates, found, scanned=scanned)]
        # Its CUSUM goes half-way from the level at which it is tested to T. So it is tested again once it has
        # gathered half of what it lacked.
        if found.statistic < (level := SCAN_SHARE * threshold):
            self.scan.lower(site, candidate, (level + found.statistic) / 2)
        if found.clock and found.clock.log_ratio >= CLOCK_EVIDENCE * threshold:
            window = self.history.since(found.clock.onset.seconds)
            self.clock_steps += clocks.clock_steps(window, found.clock.sensors)
            self.ignore(window, np.isin(window.sensor, found.clock.sensors))
        return []

    def _test_for_a_further_step(self, site: Site, threshold: float) -> list[Detection]:
        """Test one region, in turn, for a step of either sign in its own shape."""
        events, history = self.threshold.events, self.history
        if not (region := self.register.review(site, self.change, history, self.scan, events)):
            return []
        window = history.last(RECENT_EVENTS)
        unit = region.ellipsoid.delays(window.picks.paths, window.picks.travel, window.phase)
        onsets = {way: likeliest_onset(window, way * unit, window.picks.residual) for way in (1, -1)}
        sign, (seconds, score) = max(onsets.items(), key=lambda each: each[1][1])
        if (ratio := score**2 / (2 * self.scan.overdispersion)) < SCAN_SHARE * threshold:
            return []
        found = self._evaluate(
            site, Candidate(ratio, region.ellipsoid, sign, history.number_at(seconds)), threshold
        )
        # A few events may pass this lower threshold, but cannot say which part of the region has stepped. A
        # fit to them could clear a true alert, so the step is left for the next test, or for the scan.
        if found.statistic < threshold or history.age_at(found.onset.seconds) < BLOCK_EVENTS:
            return []
        return [self._detect(site, [Template(region.ellipsoid, 0)], found)]

    def _null_sample(self, site: Site, threshold: float, candidate: Candidate) -> float:
        """The quantity that decides, for the calibration. It is NaN beside a known change."""
        if any(candidate.ellipsoid.meets(region.ellipsoid) for region in self.register.regions):
            return np.nan
        return min(self._evaluate(site, candidate, threshold).statistic, candidate.evidence / SCAN_SHARE)

    def _compare(
        self, site: Site, observation: Observation, seconds: float, model: Model, allowed: Mask
    ) -> None:
        rays, history, events = observation.rays, self.history, self.threshold.events
        assert rays and observation.hypocentre
        known = self.change.delays(rays.paths[:, ::2], rays.observed, rays.phase, seconds)
        background = self.background.at(events, model, site, self.change, self.register.regions)
        picks = self.station_terms.compare(site, observation, background, known, allowed, history)
        history.add(observation.id, seconds, observation.hypocentre.seconds, picks)
        self.station_steps.add(picks)

    def _evaluate(self, site: Site, candidate: Candidate, threshold: float) -> Evaluation:
        """Work out T. It reaches the threshold only if it beats a shared clock by the margin."""
        errors = ErrorModel(
            overdispersion=self.scan.overdispersion,
            clock_penalty=self.station_steps.contamination.cap,
            shared_clock_penalty=threshold - SHARED_CLOCK_MARGIN,
        )
        return statistic.evaluate(site, self.station_terms, self.history, self.change, candidate, errors)

    def _detect(
        self, site: Site, templates: list[Template], found: Evaluation, *, scanned: bool = False
    ) -> Detection:
        """Add a change to the field, and fit its shape. The last template is the one that was tested."""
        lattice = self.change.lattice
        first = Anomaly.filling(lattice, templates[-1].ellipsoid, found.amount)
        increment = self._increment_from(found.onset)
        reversed_ones = self._reversed_by(first, found.onset)
        before, estimate = increment.anomaly.everywhere(), increment.estimate.everywhere()
        detected = [each for each in increment.templates if each.sign][1 - MOST_OPEN :]
        increment.templates, increment.fits = [*detected, *templates], 0
        increment.estimate = Anomaly.of(lattice, estimate + first.everywhere())
        self._revise(increment, Anomaly.of(lattice, before + first.everywhere()), increment.onset)
        # An older increment that this one cancels is fitted with it once more, and then keeps its shape.
        # Otherwise the two would drift apart, and no longer cancel.
        fitted = self._fit(site, [*reversed_ones, increment][0])[0]
        for each in reversed_ones:
            each.open = False
        # A template that mostly found the cracked walls of a declared void is no evidence of a fall at its
        # far edge. It starts no region, so any fall beyond the walls is a lobe, and is tested by itself.
        if scanned and templates[-1].sign < 0 and is_mostly_expected(site, increment):
            increment.templates[-1] = Template(templates[-1].ellipsoid, 0)
        # The first fit has moved the basis functions to where the second needs them.
        again, fit = self._fit(site, increment)
        self._find_regions(site, list(dict.fromkeys(fitted + again)), fit)
        # Sums far away may hold evidence of this change too. They go a little below the level for a test.
        self.scan.lower_all(SCAN_SHARE**2 * self.threshold.values(site))
        return Detection(Anomaly.of(lattice, increment.anomaly.everywhere() - before), increment.onset)

    def _is_older(self, one: Onset, other: Onset) -> bool:
        """Whether one onset is clearly earlier than another."""
        return (
            self.history.age_at(one.seconds) > AGE_RATIO * self.history.age_at(other.seconds) + BLOCK_EVENTS
        )

    def _increment_from(self, onset: Onset) -> Increment:
        """The open increment of about that onset, or else a new one that is still empty."""
        change, age_at = self.change, self.history.age_at
        alike = [
            each
            for each in change.open
            if not self._is_older(each.onset, onset) and not self._is_older(onset, each.onset)
        ]
        if alike:
            return min(alike, key=lambda each: abs(age_at(each.onset.seconds) - age_at(onset.seconds)))
        for oldest in change.open[: 1 - MOST_OPEN]:
            oldest.open = False
        nothing = Anomaly.of(change.lattice, np.zeros_like(change.total))
        change.add(increment := Increment(nothing, onset, nothing))
        return increment

    def _reversed_by(self, anomaly: Anomaly, onset: Onset) -> list[Increment]:
        """The older open increments of which a new anomaly cancels a part, oldest first."""
        least = REVERSED_SHARE * np.sum(anomaly.amounts**2)
        return [
            each
            for each in self.change.open
            if self._is_older(each.onset, onset)
            and -np.vdot(each.anomaly.everywhere()[:, anomaly.nodes], anomaly.amounts) > least
        ]

    def _refit_one_that_grew(self, site: Site, *, early: bool) -> None:
        """Fit again the oldest open increment whose events have grown enough since its last fit."""
        for each in self.change.open:
            window = self.history.since(each.onset.seconds)
            # The first four fits after a detection come sooner, while the shape is least known.
            growth = AGE_RATIO ** min((1 + each.fits) / 4, 0.5 if early else 1)
            if not self.history.holds_all_since(each.onset.seconds):
                each.open = False
            elif len(window.ids) >= growth * each.fitted_from + 2:
                self._find_regions(site, *self._fit(site, each))
                each.fits += 1
                each.open = len(window.sensor) < WINDOW_PICKS or each.fits < 2
                return

    def _fit(self, site: Site, increment: Increment) -> tuple[list[Increment], inversion.Fit]:
        """Fit an increment's onset, and then its shape with all that are about as old or younger."""
        change, history, overdispersion = self.change, self.history, self.scan.overdispersion
        onset, factor = inversion.fit_onset(history, increment, overdispersion)
        if onset != increment.onset:
            scaled = replace(increment.anomaly, amounts=increment.anomaly.amounts * np.float32(factor))
            self._revise(increment, scaled, onset)
        ages = {each: history.age_at(each.onset.seconds) for each in change.open}
        fitted = [each for each, age in ages.items() if age <= AGE_RATIO**2 * ages[increment]]
        fit = inversion.fit_shapes(site, self.station_terms, history, change, fitted, overdispersion)
        for each, anomaly in zip(fitted, fit.anomalies, strict=True):
            self._revise(each, anomaly, each.onset)
            each.estimate, each.fitted_from = anomaly, ages[each]
        return fitted, fit

    def _find_regions(self, site: Site, fitted: list[Increment], fit: inversion.Fit) -> None:
        """Update the regions. Lobes outside them go back into the residuals, and the largest is proposed."""
        if lobes := self.register.update(site, self.change, fitted, fit):
            self._remove(np.any([lobe.where for lobe in lobes], axis=0) * unexpected(self.change), fitted)
            lobe = max(lobes, key=lambda each: each.power)
            template = lobe.ellipsoid.no_thinner_than(SPHERE_RADII[0] * site.range)
            onset = self.history.number_at(fitted[-1].onset.seconds)
            self.proposed = [Candidate(0.0, template, lobe.sign, onset)]
        self.register.describe_those_at(self.change, self.history, fit.nodes)

    def _remove(self, amounts: Floats, increments: list[Increment]) -> None:
        """Take these amounts out of the increments that have their sign, in proportion.

        Only the net amount goes, so an increment that cancels an older one keeps that part.
        """
        own = [each.anomaly.everywhere() for each in increments]
        parts = [np.maximum(np.sign(amounts) * values.mean(axis=0), 0) for values in own]
        kept = 1 - np.minimum(np.abs(amounts) / np.maximum(np.sum(parts, axis=0), 1e-9), 1)
        for each, values, part in zip(increments, own, parts, strict=True):
            if part.any():
                self._revise(
                    each, Anomaly.of(self.change.lattice, values * np.where(part, kept, 1)), each.onset
                )

    def _revise(self, increment: Increment, anomaly: Anomaly, onset: Onset) -> None:
        """Give an increment a new shape and onset, and correct the history and the station terms for it."""
        window = self.history.since(min(onset.seconds, increment.onset.seconds))
        picks = window.picks
        shapes = np.stack([anomaly.everywhere(), increment.anomaly.everywhere()])
        nodes = np.flatnonzero(shapes.any(axis=(0, 1)))
        kernel = sensitivities(picks.paths, picks.travel, anomaly.lattice, nodes)
        now, before = (
            window.by_pick(each.share_at(window.seconds)) * delays_of(kernel, shape[:, nodes], window.phase)
            for each, shape in zip((onset, increment.onset), shapes, strict=True)
        )
        remaining, sums = window.replay((now - before)[:, None])
        picks.residual[:] -= remaining[:, 0]
        window.relocate_events()
        self.station_terms.bins.correct(window.first_row, sums[:, 0])
        self.change.revise(increment, anomaly, onset)

    def close_increments(self, where: Mask | None = None) -> None:
        """Stop fitting the increments that reach these nodes, or all of them."""
        for each in self.change.open:
            each.open = where is not None and not where[each.anomaly.nodes].any()

    def accept(self, number: int) -> None:
        """Make a region the new baseline. Its delays are still taken off the picks."""
        self.close_increments(self.register.accept(self.change, number))

    def reopen(self, number: int) -> None:
        self.register.reopen(self.change, number)

    def remove_change_beside(self, site: Site, beside: Mask, sign: int, since: float) -> None:
        """Remove the change of one sign at the nodes `beside` a void or fill that was declared late."""
        lattice, altered, where = self.change.lattice, [], np.zeros(len(beside), dtype=bool)
        for each in [each for each in self.change.increments if each.onset.end_seconds >= since]:
            amounts = each.anomaly.everywhere()
            parts = inversion.anomalies_at(amounts.mean(axis=0), beside, lattice, lowest_caution(site) / 4)
            if (own := np.any([sign * part > 0 for part in parts], axis=0)).any():
                self.change.revise(each, Anomaly.of(lattice, amounts * ~own), each.onset)
                each.templates, each.open, where = [], False, where | own
                altered.append(each)
        if altered:
            self.register.update(site, self.change, altered, inversion.Fit.none(where))

    def turn_back(self, now: float) -> None:
        """Follow the filter's clock, which has gone back to this time."""
        self.history.turn_back(now)
        self.change.turn_back(now)
        self.scan.seconds, self.threshold.seconds = now, np.minimum(self.threshold.seconds, now)

    def forget_sensors(self, sensors: list[int]) -> None:
        """Drop the past picks of sensors that cannot be trusted. Their station terms start afresh."""
        bins = self.station_terms.bins
        bins.forget(np.isin(np.arange(bins.rows.shape[1]) // 2, sensors))
        for sensor in sensors:
            self.station_terms.errors.forget_sensor(sensor)
        if self.history.ids:
            self.ignore(window := self.history.since(), np.isin(window.sensor, sensors))

    def add_sensors(self, count: int) -> None:
        self.station_terms.add_sensors(count)
        self.station_steps.cusums = np.pad(self.station_steps.cusums, [(0, 2 * count), (0, 0)])

    def ignore(self, window: Window, picks: Mask) -> None:
        """Leave these of a window's picks out of every fit."""
        window.picks.sigma[picks] = IGNORED
        window.relocate_events()

    def anomalies_along(self, site: Site, path: Floats) -> list[Ellipsoid]:
        """The rock that might have delayed a ray: the nearest regions, and the best templates on it."""
        along = np.linspace(path[0], path[-1], 20)
        regions = [each.ellipsoid for each in self.register.regions]
        regions.sort(key=lambda each: each.scaled_distance(along).min())
        return regions[:MOST_OPEN] + self.scan.best_along(site, path)

    def detectable(self, site: Site) -> Floats:
        """The detection limit of `Scan.detectable`.

        A change must also pass the caution level to be reported.
        """
        if self.threshold.events < FEWEST_EVENTS or not site.settings.filter.test:
            return np.ones(site.layout.lattice.size, dtype=np.float32)
        limits = self.scan.detectable(site, self.threshold.values(site))
        return np.maximum(limits, np.float32(lowest_caution(site)))
