"""The threshold of the test, calibrated on the site's own past.

The decision variable is D = min(T, S / 0.85), with T the statistic and S the CUSUM.
Where the picks are just as the model takes them, the largest D in a block of ten events follows Gumbel's law,
with a known median m and scale s. A site's own D is taken to be that one times a factor k. This is the larger
of the ratios of its median and of its 80 % quantile to the ideal ones, and at least one. Then

    threshold = y k (m + s ln(n ln 2))

is passed by chance once in n blocks, where n follows from `alerts.false_per_year` and the rate of events. The
factor y = max(2000 / events, 1)^0.11 allows for a site's short history.

The blocks of a change that the scan found are left out of the sample. So are those of the CUSUM that is
rising now, or a slow change would raise its own threshold. Real picks drift by a percent or so, which the
sums for small amounts gather and those for large ones do not. So each size has a factor k of its own.
Neighbouring blocks and sizes are far from independent, so each size is allowed the whole rate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.constants import (
    BLOCK_EVENTS,
    CALIBRATED_EVENTS,
    CALIBRATION_BLOCKS,
    FEWEST_EVENTS,
    GUMBEL_MEDIAN,
    GUMBEL_SCALE,
    LEAST_EVENTS_PER_HOUR,
    MATCHED_QUANTILES,
    SHORT_HISTORY_POWER,
    SPARSE_SAMPLING,
)
from stopewatch.changes.scan import Candidate
from stopewatch.mine.site import Site


@dataclass(kw_only=True)
class Threshold:
    maxima: Floats  # There is a row for each block and a column for each size. It is NaN where not sampled.
    firsts: Indices  # This is the number of each block's first event.
    seconds: Floats  # This was the filter's time at that event, since 1970.
    best: list[Candidate]  # These are the newest block's best candidates, one for each size.
    factors: Floats  # This is k for each size.
    events: int = 0

    @classmethod
    def start(cls, sizes: int, events: int = 0) -> "Threshold":
        return cls(
            maxima=np.zeros((0, sizes)),
            firsts=np.zeros(0, dtype=np.int64),
            seconds=np.zeros(0),
            best=[],
            factors=np.ones(sizes),
            events=events,
        )

    def note(
        self, candidates: list[Candidate], seconds: float, statistic: Callable[[Candidate], float]
    ) -> None:
        """Take the scan's best candidate of each size after an event.

        `statistic` gives a candidate's D. A CUSUM below the ideal median would seldom raise k, and is used in
        place of its D.
        """
        if not len(self.firsts) or self.events >= self.firsts[-1] + BLOCK_EVENTS:
            for size, candidate in enumerate(self.best):
                if not self._is_sampled(size):
                    self.maxima[-1, size] = np.nan
                elif candidate.evidence > GUMBEL_MEDIAN:
                    self.maxima[-1, size] = statistic(candidate)
            self._calibrate()
            kept = slice(1 - CALIBRATION_BLOCKS, None)
            self.maxima = np.vstack([self.maxima[kept], np.zeros(len(candidates))])
            self.firsts = np.append(self.firsts[kept], self.events)
            self.seconds, self.best = np.append(self.seconds[kept], seconds), candidates
        pairs = zip(self.best, candidates, strict=True)
        self.best = [max(pair, key=lambda each: each.evidence) for pair in pairs]
        self.maxima[-1] = [each.evidence for each in self.best]
        self.events += 1

    def _is_sampled(self, size: int) -> bool:
        """Whether the block that has just ended is sampled for this size.

        The statistic is costly, and neighbouring blocks are much alike, so one size is sampled in every
        second block. A size is sampled less often while even its upper quantile is below the ideal median,
        since its k is then surely one.
        """
        cycle, place = divmod(self.events // BLOCK_EVENTS, 2 * len(self.best))
        if place != 2 * size:
            return False
        sample = self.maxima[:-1, size][~np.isnan(self.maxima[:-1, size])]
        is_low = len(sample) >= SPARSE_SAMPLING and np.quantile(sample, MATCHED_QUANTILES[1]) < GUMBEL_MEDIAN
        return not is_low or (cycle + size) % SPARSE_SAMPLING == 0

    def change_sizes(self, old: Floats, new: Floats) -> None:
        """Give each new size of change the calibration of the nearest old one."""
        nearest = np.argmin(np.abs(np.log(new[:, None] / old)), axis=1)
        self.maxima, self.factors = self.maxima[:, nearest], self.factors[nearest]
        self.best = [self.best[size] for size in nearest] if self.best else []

    def leave_out(self, onset: int) -> None:
        """Drop the blocks since that event, which held a real change."""
        kept, self.best = min(self._blocks_before(onset), len(self.firsts) - 1), []
        self.maxima, self.firsts, self.seconds = self.maxima[:kept], self.firsts[:kept], self.seconds[:kept]

    def _blocks_before(self, onset: int) -> int:
        """The number of blocks that came before an event, but at least half of them all."""
        return max(int(np.searchsorted(self.firsts, onset)), (len(self.firsts) + 1) // 2)

    def _calibrate(self) -> None:
        ideal = GUMBEL_MEDIAN - GUMBEL_SCALE * np.log(-np.log2(MATCHED_QUANTILES))
        for size, candidate in enumerate(self.best):
            sample = self.maxima[: self._blocks_before(candidate.onset), size]
            if len(sample := sample[~np.isnan(sample)]):
                self.factors[size] = max(1.0, *np.quantile(sample, MATCHED_QUANTILES) / ideal)

    def values(self, site: Site) -> Floats:
        """The threshold for each size of change, smallest first, as a log-likelihood ratio."""
        settings = site.settings
        if settings.filter.threshold is not None:
            return np.full(len(self.factors), settings.filter.threshold)
        events, span = (np.ptp(self.firsts), np.ptp(self.seconds)) if len(self.firsts) else (0, 0)
        per_hour = max(max(events, BLOCK_EVENTS) / max(span / 3600, 1), LEAST_EVENTS_PER_HOUR)
        blocks = per_hour / BLOCK_EVENTS * 365.25 * 24 / settings.alerts.false_per_year
        short_history = max(CALIBRATED_EVENTS / max(self.events, FEWEST_EVENTS), 1) ** SHORT_HISTORY_POWER
        return (
            short_history * self.factors * (GUMBEL_MEDIAN + GUMBEL_SCALE * np.log(max(blocks * np.log(2), 1)))
        )
