"""The test for faulty sensors, and what becomes of one that fails it.

A sensor is in use, *excluded* (its picks are measured but not used), or *confirmed* as faulty, which also
raises an alert. It moves between these as follows:

    from       when                                                       to
    in use     a CUSUM reaches the threshold, and no anomaly fits better  excluded
    in use     the test of the rock finds a step in its clock             excluded, or confirmed
    excluded   the fault is large, or 30 more picks bear it out           confirmed
    excluded   30 picks show a slight, steady delay                       in use, with that station term
    excluded   it has been steadily late from its first picks             in use, with that station term
    confirmed  30 picks are healthy, or its clock is nearly right again   in use

A steady delay excludes no sensor unless it is four times the scatter of the other sensors' median residuals.
Nor does a shift of its place by less than half a grid cell.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stopewatch.arrays import Floats, Mask
from stopewatch.changes import sensor_faults
from stopewatch.changes.clocks import ClockStep
from stopewatch.changes.constants import (
    AMOUNT_STD,
    CROSSED_SHARE,
    FANNED_RADIANS,
    FEWEST_PICKS,
    HEALTHY_VARIANCE,
    IGNORED,
    MEMORY_EVENTS,
    RECENT_EVENTS,
    REVIEW_PICKS,
    SENSOR_THRESHOLD,
    SHAPE_ERROR,
    SHOWN_SHARE,
    SLIGHT_DELAYS,
    SLOW_GROUND,
    TESTED_DELAYS,
)
from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Anomaly, Onset
from stopewatch.changes.model_residuals import ModelResiduals, ResidualSeries
from stopewatch.changes.sensor_faults import Diagnosis, SensorFit, is_healthy
from stopewatch.location.robust import MAD_TO_SIGMA, OUTLIER
from stopewatch.mine.site import Site


@dataclass(frozen=True)
class Correction:
    """Seconds to add to a sensor's station terms, and whether they are to be learnt again."""

    sensor: int
    seconds: Floats  # There is one value for P and one for S.
    relearn: bool


@dataclass(eq=False, kw_only=True)
class Fault:
    """A sensor that is excluded."""

    sensor: int
    onset_seconds: float
    diagnosis: Diagnosis
    events: int  # There have been this many events since the onset.
    confirmed: bool
    residuals: list[float] = field(default_factory=list)  # These are its newest, in seconds.
    z_scores: list[float] = field(default_factory=list)  # These are the same, standardised.
    undiagnosed: int = 0  # It has given this many picks since the last diagnosis.


@dataclass
class SensorTest:
    cusums: Floats  # There is a row for each sensor, and a column for each tested fault.
    absorbed: Floats  # Each sensor's station terms have absorbed so many seconds of slight faults.
    history: list[ModelResiduals] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    outlier_rate: float = 0.0
    pause: int = 0  # No suspect sensor is looked at for this many more events.
    # Each sensor has the sum of its rays' directions, and then their count. A state that was migrated
    # from an older data format has no rows.
    directions: Floats = field(default_factory=lambda: np.zeros((0, 4)))

    @classmethod
    def start(cls, sensors: int) -> "SensorTest":
        return cls(np.zeros((sensors, sensor_faults.count_of_tests())), np.zeros(sensors))

    @property
    def excluded(self) -> list[int]:
        return [fault.sensor for fault in self.faults]

    @property
    def confirmed(self) -> list[Fault]:
        return [fault for fault in self.faults if fault.confirmed]

    def add(self, event: ModelResiduals) -> None:
        trusted, z_scores = event.sigma < IGNORED, event.z_scores
        if missing := len(self.cusums) - len(self.directions):
            self.directions = np.pad(self.directions, [(0, missing), (0, 0)])
        np.add.at(self.directions[:, :3], event.sensor, sensor_faults.directions_of(event))
        np.add.at(self.directions[:, 3], event.sensor, 1)
        ratios = sensor_faults.log_ratios(event, self.outlier_rate, self._usual_directions())
        for phase in (0, 1):  # A sensor has at most one pick of each.
            own = trusted & (event.phase == phase)
            self.cusums[event.sensor[own]] += ratios[own]
        np.maximum(self.cusums, 0, out=self.cusums)
        self.outlier_rate += (
            float(np.mean(np.abs(z_scores[trusted]) > OUTLIER)) - self.outlier_rate
        ) / REVIEW_PICKS
        self.history = [*self.history[1 - MEMORY_EVENTS :], event]
        self.pause -= 1
        for fault in self.faults:
            own = event.sensor == fault.sensor
            fault.z_scores = (fault.z_scores + z_scores[own].tolist())[-REVIEW_PICKS:]
            fault.residuals = (fault.residuals + event.left_out_residual[own].tolist())[-REVIEW_PICKS:]
            fault.events += 1
            fault.undiagnosed += int(own.sum())

    def _usual_directions(self) -> Floats:
        """The mean direction of the rays of each sensor that has few rays and varied ones, else zero."""
        counts = self.directions[:, 3:]
        means = self.directions[:, :3] / np.maximum(counts, 1)
        fanned = 1 - np.sum(means**2, axis=1, keepdims=True) > FANNED_RADIANS**2
        return means * (fanned & (counts <= MEMORY_EVENTS))

    def find_fault(
        self, site: Site, anomalies_along: Callable[[Floats], list[Ellipsoid]], terms: Floats
    ) -> Fault | None:
        """Exclude the sensor with the most evidence against it, unless changed rock fits its picks better.

        `terms` are the (sensors, 2) station terms, in seconds.
        """
        threshold = _threshold(site)
        if self.pause > 0:
            return None
        strongest = self.cusums.max(axis=1)
        suspected = np.argsort(-strongest, kind="stable")[: np.count_nonzero(strongest >= threshold)]
        for sensor in suspected.tolist():
            self.pause, series = FEWEST_PICKS, self._since_onset(sensor)
            own = series.sensor == sensor
            if own.sum() < FEWEST_PICKS:
                continue
            fit = SensorFit(series, sensor, site.layout.sensors)
            if self._usual_directions()[sensor].any():
                always = SensorFit(series, sensor, site.layout.sensors, terms[sensor])
                fit = max(fit, always, key=SensorFit.evidence_of_shift)
            diagnosis, delays = fit.diagnose()
            offset = diagnosis.offset
            is_usual = offset is not None and abs(offset) < OUTLIER * _usual_offset(series, sensor)
            if is_usual or _is_unresolved(diagnosis, site):
                self.cusums[sensor] = 0
                continue
            log_ratio = series.log_ratio(delays)
            if diagnosis.kind == "clock_offset":
                # Two sensors on one digitiser are late together, and an anomaly explains both better than
                # either does. Its shape is only rough, so the pair's ratio is discounted by the shape error.
                for other in np.setdiff1d(np.flatnonzero(strongest >= threshold), sensor):
                    both = delays + delays[own][0] * (series.sensor == other)
                    log_ratio = max(log_ratio, (1 - SHAPE_ERROR) * series.log_ratio(both))
            if any(
                _log_ratio_of(ellipsoid, series, own) > log_ratio
                for ellipsoid in anomalies_along(series.paths[own][-1])
            ):
                continue
            squares = (
                np.minimum(np.abs(series.left_out_residual[own] / series.left_out_sigma[own]), OUTLIER) ** 2
            )
            earlier_picks = self._has_earlier_picks(sensor, series.events[0].seconds)
            large = squares.mean() > HEALTHY_VARIANCE + _delay_tolerance(has_earlier_picks=earlier_picks) ** 2
            large &= earlier_picks or not 0 < fit.share_of_travel() < SLOW_GROUND
            self.forget(sensor)
            self.faults.append(
                Fault(
                    sensor=sensor,
                    onset_seconds=series.events[0].seconds,
                    diagnosis=diagnosis,
                    events=len(series.events),
                    confirmed=bool(large),
                )
            )
            self.pause = 0
            return self.faults[-1]
        return None

    def exclude_for_step(self, step: ClockStep, *, shared: bool) -> bool:
        """Exclude a sensor in whose clock the test of the rock has found a step. Returns whether it did."""
        if (
            step.sensor in self.excluded
            or abs(step.seconds) < _delay_tolerance(has_earlier_picks=True) * step.scatter
        ):
            return False
        residuals = [
            residual
            for event in self.history
            if event.seconds >= step.onset_seconds
            for residual in event.left_out_residual[event.sensor == step.sensor]
        ]
        shown = float(np.median(residuals[-REVIEW_PICKS:] or [0.0]))
        # Neighbours also move together when new rays meet a static anomaly. The filter learns that.
        if shared and shown / step.seconds < SHOWN_SHARE:
            return False
        self.forget(step.sensor)
        # A slow drift has been absorbed in the filter's station terms. `review` takes it out again.
        if confirmed := len(residuals) >= REVIEW_PICKS and not shared:
            self.absorbed[step.sensor] += step.seconds - shown
        self.faults.append(
            Fault(
                sensor=step.sensor,
                onset_seconds=step.onset_seconds,
                diagnosis=Diagnosis("clock_offset", abs(step.seconds), offset=step.seconds),
                events=step.events,
                confirmed=confirmed,
            )
        )
        return True

    def _since_onset(self, sensor: int) -> ResidualSeries:
        test = int(np.argmax(self.cusums[sensor]))
        usual = self._usual_directions()
        ratios = [
            sensor_faults.log_ratios(event, self.outlier_rate, usual)[own, test].sum() if own.any() else 0.0
            for event in self.history
            for own in [event.sensor == sensor]
        ]
        return ResidualSeries(self.history[-1 - int(np.argmax(np.cumsum(ratios[::-1]))) :])

    def review(self, site: Site) -> list[Correction]:
        """Let healthy sensors back in, confirm the others, and keep their diagnoses current."""
        corrections = []
        for fault in list(self.faults):
            sensor, z_scores = fault.sensor, np.array(fault.z_scores)
            judged = len(z_scores) >= REVIEW_PICKS
            if judged and (delays := self._lifelong_delays(fault, site)) is not None:
                self.faults.remove(fault)
                corrections.append(Correction(sensor, delays, relearn=True))
                continue
            if judged and (delay := self._slight_delay(fault, site)) is not None:
                self.faults.remove(fault)
                self.absorbed[sensor] += delay * self._has_earlier_picks(sensor, fault.onset_seconds)
                corrections.append(Correction(sensor, np.full(2, delay), relearn=True))
                continue
            if not fault.confirmed and _is_unresolved(fault.diagnosis, site):
                self.faults.remove(fault)
                continue
            fault.confirmed |= judged
            if fault.confirmed and self.absorbed[sensor]:
                corrections.append(self._undo_absorption(fault))
            elif judged and is_healthy(z_scores):
                self.faults.remove(fault)
                continue
            if fault.undiagnosed >= REVIEW_PICKS / 2 and not is_healthy(z_scores[-FEWEST_PICKS:]):
                series, fault.undiagnosed = self._while_excluded(fault), 0
                if np.count_nonzero(series.sensor == sensor) >= FEWEST_PICKS:
                    fault.diagnosis = SensorFit(series, sensor, site.layout.sensors).diagnose()[0]
        return corrections

    def _has_earlier_picks(self, sensor: int, onset_seconds: float) -> bool:
        """Whether it gave picks before that time, or may have in events that the history has let go."""
        earlier = [event.sensor for event in self.history if event.seconds < onset_seconds]
        if len(self.history) >= MEMORY_EVENTS > 2 * len(earlier):
            return True
        return sum(int(np.count_nonzero(sensors == sensor)) for sensors in earlier) >= FEWEST_PICKS

    def _while_excluded(self, fault: Fault) -> ResidualSeries:
        return ResidualSeries(self.history[-min(fault.events, RECENT_EVENTS) :])

    def _lifelong_delays(self, fault: Fault, site: Site) -> Floats | None:
        """Its P and S delays in seconds, if it has always had them and slow ground could have made them."""
        if fault.confirmed or self._has_earlier_picks(fault.sensor, fault.onset_seconds):
            return None
        # Only its newest picks are used, since its terms were reset when it was excluded.
        counts = np.cumsum([np.count_nonzero(event.sensor == fault.sensor) for event in self.history[::-1]])
        series = ResidualSeries(
            self.history[-1 - int(np.searchsorted(counts, min(REVIEW_PICKS, counts[-1]))) :]
        )
        if np.count_nonzero(series.sensor == fault.sensor) < FEWEST_PICKS:
            return None
        fit = SensorFit(series, fault.sensor, site.layout.sensors)
        slow = 0 < fit.share_of_travel() < SLOW_GROUND and fit.is_steady()
        return fit.steady_delays() if slow and fit.evidence_of_shift() < _threshold(site) else None

    def _slight_delay(self, fault: Fault, site: Site) -> float | None:
        """Its delay in seconds, if that is all that is wrong with it."""
        delay = float(np.median(fault.residuals))
        sigma = float(np.abs(fault.residuals).sum() / np.abs(fault.z_scores).sum())
        # A drifting clock is many slight faults, so those that were absorbed count against it.
        tolerance = _delay_tolerance(
            has_earlier_picks=self._has_earlier_picks(fault.sensor, fault.onset_seconds)
        )
        if fault.confirmed:
            if fault.diagnosis.offset is None or is_healthy(np.array(fault.z_scores)):
                return None
            tolerance = TESTED_DELAYS[0]  # The model may still hold some of a repaired clock's drift.
        if abs(delay + self.absorbed[fault.sensor]) >= tolerance * sigma:
            return None
        if not is_healthy(np.array(fault.z_scores) - delay / sigma):
            return None
        # While events come from one side, a wrong survey passes for a steady delay. Earlier picks
        # from other sides show it.
        fit = SensorFit(self._while_excluded(fault), fault.sensor, site.layout.sensors)
        return delay if fit.evidence_of_shift() < _threshold(site) else None

    def _undo_absorption(self, fault: Fault) -> Correction:
        seconds, self.absorbed[fault.sensor] = float(self.absorbed[fault.sensor]), 0.0
        for event in self.history:
            event.left_out_residual = event.left_out_residual + seconds * (event.sensor == fault.sensor)
        fault.z_scores, fault.residuals = [], []
        return Correction(fault.sensor, np.full(2, -seconds), relearn=False)

    def forget(self, sensor: int) -> None:
        """Drop everything that a sensor has given so far from the evidence."""
        self.faults = [fault for fault in self.faults if fault.sensor != sensor]
        self.cusums[sensor] = 0
        for event in self.history:
            event.sigma = np.where(event.sensor == sensor, IGNORED, event.sigma)

    def explain(self, anomaly: Anomaly, onset: Onset) -> None:
        """Take an anomaly that the model now has off the residuals, so that it counts against no sensor."""
        for event in self.history:
            if share := float(onset.share_at(event.seconds)):
                delays = share * anomaly.delays(event.paths, event.travel, event.phase)
                self.cusums[event.sensor[np.abs(delays) > event.left_out_sigma / 2]] = 0
                delays -= event.jacobian @ np.linalg.lstsq(event.jacobian, delays, rcond=None)[0]
                event.residual, event.left_out_residual = (
                    event.residual - delays,
                    event.left_out_residual - delays,
                )

    def add_sensors(self, count: int) -> None:
        self.cusums, self.absorbed = (
            np.pad(self.cusums, [(0, count), (0, 0)]),
            np.pad(self.absorbed, (0, count)),
        )


def _threshold(site: Site) -> float:
    return site.settings.filter.threshold or SENSOR_THRESHOLD


def _is_unresolved(diagnosis: Diagnosis, site: Site) -> bool:
    """Whether it is a shift of under half a grid cell, which the model's error near the sensor can mimic."""
    return diagnosis.shift is not None and bool(
        np.linalg.norm(diagnosis.shift) < site.layout.grid.spacing / 2
    )


def _delay_tolerance(*, has_earlier_picks: bool) -> float:
    """The steady delay, in pick errors, below which a sensor has a station term and no fault."""
    return SLIGHT_DELAYS[0] if has_earlier_picks else SLIGHT_DELAYS[1]


def _usual_offset(series: ResidualSeries, sensor: int) -> float:
    """How far the other sensors' median residuals are from zero, in seconds, beyond what chance gives.

    When the sources move on real ground, every sensor's residuals step. That is the model's error, and no
    clock's.
    """
    others = [
        own
        for n in np.unique(series.sensor)
        if n != sensor and (own := series.sensor == n).sum() >= FEWEST_PICKS
    ]
    if not others:
        return 0.0
    found = MAD_TO_SIGMA * np.median([abs(np.median(series.left_out_residual[own])) for own in others])
    chance = np.median([np.pi / 2 * np.median(series.left_out_sigma[own]) ** 2 / own.sum() for own in others])
    return float(np.sqrt(max(found**2 - chance, 0)))


def _log_ratio_of(ellipsoid: Ellipsoid, series: ResidualSeries, own: Mask) -> float:
    """The log-likelihood ratio of a change in an ellipsoid, if enough of a sensor's `own` rays cross it."""
    delays = ellipsoid.delays(series.paths, series.travel, series.phase)
    if np.mean(delays[own] != 0) < CROSSED_SHARE:
        return -np.inf
    return series.log_ratio(delays * series.amounts(delays[:, None], np.array([AMOUNT_STD])))
