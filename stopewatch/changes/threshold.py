"""The evidence that a change needs, calibrated on the site's own past.

For each size of change, the largest sum in a block of events is taken to follow Gumbel's law. Its median and
its spread are measured, and its tail gives the level that chance would pass at the stated rate. The blocks of
a change that was declared are left out, and so are those of the sum that is rising now, or creep would raise
its own threshold. Neighbouring blocks and sizes are not independent, so each size is allowed the whole rate,
and every block counts.

Real picks drift by a percent or so, which sums for small changes gather and sums for large ones do not. So
each size has a threshold of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.scan import Lead
from stopewatch.mine.site import Site

_BLOCK = 10  # events
_BLOCKS = 1000  # that are remembered
# With fewer events than this the threshold is raised. A sum lives for hundreds of events, so a short past
# holds few of them, and none that has grown old.
CALIBRATED = 2000
FEWEST = 30  # events, below which nothing is tested
_CAUTION_POWER = 0.14  # which raises it by four fifths at the fewest events
# Where picks are just as the test takes them, the median is this and the scale one. The reference's own error
# is shared by the events that lean on it, which widens the tail a little. A higher median widens it in
# proportion.
_IDEAL_MEDIAN, _LEAST_SCALE = 9.0, 1.15
_UPPER, _UPPER_SCALES = 0.8, 1.13  # a quantile, and how many scales above the median Gumbel's law puts it
_YEAR_SECONDS, _SHORTEST_SPAN_SECONDS = 365.25 * 86400, 3600.0


@dataclass(kw_only=True)
class Threshold:
    maxima: Floats  # (blocks, sizes)
    firsts: Indices  # each block's first event
    seconds: Floats  # and its time, since 1970
    best: list[Lead]  # of the newest block, for each size
    medians: Floats
    scales: Floats
    events: int = 0

    @classmethod
    def start(cls, sizes: int, events: int = 0) -> "Threshold":
        return cls(
            maxima=np.zeros((0, sizes)),
            firsts=np.zeros(0, dtype=np.int64),
            seconds=np.zeros(0),
            best=[],
            medians=np.full(sizes, _IDEAL_MEDIAN),
            scales=np.full(sizes, _LEAST_SCALE),
            events=events,
        )

    def note(self, leads: list[Lead], seconds: float, from_sensors: Callable[[Lead], float]) -> None:
        """Take the largest sum of each size after an event.

        `from_sensors` gives a lead's evidence with no sensor counting for more than it is worth. A sum that
        rests on one sensor would never be declared, so it must not raise the threshold either. One that
        old rock may explain does count, since a site that has some has others that pass for a change.
        """
        if not len(self.firsts) or self.events >= self.firsts[-1] + _BLOCK:
            for size, lead in enumerate(self.best):
                if lead.strength > _IDEAL_MEDIAN + _LEAST_SCALE:
                    self.maxima[-1, size] = np.clip(from_sensors(lead), _IDEAL_MEDIAN, lead.strength)
            self._calibrate()
            self.maxima = np.vstack([self.maxima[1 - _BLOCKS :], np.zeros(len(leads))])
            self.firsts = np.append(self.firsts[1 - _BLOCKS :], self.events)
            self.seconds, self.best = np.append(self.seconds[1 - _BLOCKS :], seconds), leads
        self.best = [max(pair, key=lambda lead: lead.strength) for pair in zip(self.best, leads, strict=True)]
        self.maxima[-1] = [lead.strength for lead in self.best]
        self.events += 1

    def leave_out(self, onset: int) -> None:
        """The blocks since that event held a real change."""
        kept, self.best = min(self._before(onset), len(self.firsts) - 1), []
        self.maxima, self.firsts, self.seconds = self.maxima[:kept], self.firsts[:kept], self.seconds[:kept]

    def _before(self, onset: int) -> int:
        """How many blocks came before an event; but at least half of them."""
        return max(int(np.searchsorted(self.firsts, onset)), (len(self.firsts) + 1) // 2)

    def _calibrate(self) -> None:
        for size, lead in enumerate(self.best):
            median, upper = np.quantile(self.maxima[: self._before(lead.onset), size], [0.5, _UPPER])
            self.medians[size] = max(median, _IDEAL_MEDIAN)
            least = _LEAST_SCALE * self.medians[size] / _IDEAL_MEDIAN
            self.scales[size] = max(least, (upper - median) / _UPPER_SCALES)
        self.scales = (
            self.scales + np.median(self.scales)
        ) / 2  # one size's few excursions tell its spread poorly

    def values(self, site: Site) -> Floats:
        """A log-likelihood ratio for each size, smallest first."""
        settings = site.settings
        if settings.filter.threshold is not None:
            return np.full(len(self.medians), settings.filter.threshold)
        blocks, span = (np.ptp(self.firsts) / _BLOCK, np.ptp(self.seconds)) if len(self.firsts) else (0, 0)
        per_false = (
            max(blocks, 1)
            / max(span, _SHORTEST_SPAN_SECONDS)
            * _YEAR_SECONDS
            / settings.alerts.false_per_year
        )
        caution = max(CALIBRATED / max(self.events, FEWEST), 1) ** _CAUTION_POWER
        return caution * (self.medians + self.scales * np.log(max(per_false * np.log(2), 1)))
