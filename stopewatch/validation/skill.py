"""This module tests whether velocity alerts preceded large events more often than chance would have it.

A change that reaches a threshold opens a window, which covers the next `Rules.hours` within `Rules.reach` of
its centre. A large event inside a window is a hit.

Foreshocks add rays, more rays give more alerts, and foreshocks precede large events. So alerts can beat a
random guess and still add nothing to a count of events. The null hypothesis is therefore that a window is no
likelier to be open at a large event than at its matched times: those when a small event occurred there after
about as many recent events. With q_i the fraction of the matched times of large event i at which its
hypocentre was in a window, the null distribution is

    hits = sum over i of Bernoulli(q_i)

The p-value is found by Monte Carlo sampling, and is adjusted for the number of thresholds tried.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stopewatch.arrays import Floats, Indices, Mask
from stopewatch.validation.hindcast import LargeEvent, Past, size_of
from stopewatch.validation.replay import centre_of

Direction = Literal["either", "rise", "fall"]
SIGNIFICANCE = 0.05  # This level holds for all the thresholds together.
FEWEST_HITS = 3  # Fewer hits than this never count as significant, however rare the alerts.
_AS_BUSY = 1.5  # Two counts of recent events match if, with one added to each, they agree within this factor.
_FEWEST_MOMENTS = 20  # A large event is compared with at least this many matched times, where they exist.
# With this many draws, a p-value near the significance level has a standard error of 3 % of itself.
_DRAWS = 20_000
_CLOCK_MOMENTS = 2000  # Fractions of time are estimated from this many evenly spaced times.


@dataclass(frozen=True, kw_only=True)
class Rules:
    thresholds: list[float]
    hours: float  # An alert's window stays open this long.
    reach: float  # A window covers this many metres around the centre of its change.
    recent_hours: float  # Recent events are counted over this span.
    direction: Direction = "either"


@dataclass(frozen=True, kw_only=True)
class Score:
    """These are the results for one threshold on dv/v."""

    threshold: float
    hits: int
    misses: int
    alerts: int
    alerts_without_event: int
    median_lead_hours: float | None
    share_of_time: float  # For this fraction of the time a window was open somewhere.
    # This many hits are expected if the large events had occurred at their places at random times.
    hits_by_chance: float
    # This many hits are scored by alerts on the count of nearby events, open for as much of the time.
    hits_by_event_rate: float
    # This many hits are expected at the matched times, which had as many foreshocks.
    hits_when_as_busy: float
    p_value: float  # This tests `hits` against `hits_when_as_busy`, adjusted for the other thresholds tried.
    lead_hours: list[float | None]  # There is one for each scored event, which is None for a miss.


@dataclass(frozen=True, kw_only=True)
class Skill:
    scored: list[LargeEvent]
    left_out: list[tuple[LargeEvent, str]]
    scores: list[Score]

    @property
    def best(self) -> Score | None:
        """Return the significant score with the lowest p-value, or None if no score is significant."""
        better = [each for each in self.scores if each.p_value <= SIGNIFICANCE and each.hits >= FEWEST_HITS]
        return min(better, key=lambda score: score.p_value, default=None)


@dataclass(frozen=True)
class _Windows:
    opened: Floats  # The windows opened at these times, in seconds since 1970.
    centres: Floats
    rules: Rules

    def holding(self, place: Floats | None, moments: Floats) -> Mask:
        """Return the (moments, windows) mask of the windows that cover a place at each time.

        If `place` is None, a window anywhere counts.
        """
        age = moments[:, None] - self.opened
        near = True if place is None else np.linalg.norm(self.centres - place, axis=1) <= self.rules.reach
        return (age > 0) & (age <= 3600 * self.rules.hours) & near


@dataclass(frozen=True, kw_only=True)
class _Setting:
    """This is what one large event is compared with."""

    as_busy: Floats  # These are the matched times, in seconds since 1970. The event's own time is the last.
    count: int  # This many recent events lay near the large event.
    counts: Indices  # These are the counts of recent events near it at evenly spaced times.


def judge(past: Past, large: list[LargeEvent], rules: Rules) -> Skill:
    """Score the alerts of a hindcast against the large events, at each threshold of `rules`."""
    scored, left_out = list[LargeEvent](), list[tuple[LargeEvent, str]]()
    inside = [
        each for each in large if past.seconds[0] < each.seconds <= past.seconds[-1] + 3600 * rules.hours
    ]
    aftermath = _Windows(
        np.array([each.seconds for each in inside]),
        np.reshape([each.place for each in inside], (-1, 3)),
        rules,
    )
    for each in sorted(large, key=lambda each: each.seconds):
        if not np.isfinite(each.place).all():
            left_out.append((each, "it could not be located"))
        elif not any(each is other for other in inside):
            left_out.append((each, "it is outside the history"))
        elif aftermath.holding(each.place, np.array([each.seconds])).any() or any(
            each.seconds == other.seconds for other in scored
        ):
            left_out.append((each, "it follows another large event there"))  # One alert must not score twice.
        else:
            scored.append(each)
    # A gap between events counts as monitored time only up to the length of one window.
    watched = np.cumsum(np.minimum(np.diff(past.seconds, prepend=past.seconds[0]), 3600 * rules.hours))
    ticks = np.linspace(0, watched[-1], _CLOCK_MOMENTS, endpoint=False)
    last = np.searchsorted(watched, ticks, side="right") - 1
    clock = past.seconds[last] + ticks - watched[last]
    settings = [_setting(past, each, aftermath, clock) for each in scored]
    windows = [_windows(past, threshold, rules) for threshold in rules.thresholds]
    warned = [
        np.array([own.holding(each.place, setting.as_busy).any(axis=1) for own in windows])
        for each, setting in zip(scored, settings, strict=True)
    ]
    chances = p_values(warned) if scored else [1.0] * len(windows)
    scores = [
        _score(threshold, own, scored, inside, settings, clock, chance)
        for threshold, own, chance in zip(rules.thresholds, windows, chances, strict=True)
    ]
    return Skill(scored=scored, left_out=left_out, scores=scores)


def p_values(warned: list[Mask]) -> list[float]:
    """Return each threshold's p-value, adjusted for multiple testing by the single-step minimum-p method.

    `warned` has a (thresholds, times) mask for each large event, which is true where a window was open. The
    last time is the event's own. Each draw moves every event to one of its times at random.
    """
    rng = np.random.default_rng(0)
    drawn = sum(own[:, rng.integers(own.shape[1], size=_DRAWS)].astype(int) for own in warned)
    hits = np.column_stack([drawn, np.sum([own[:, -1] for own in warned], axis=0)])
    as_many = np.array([np.cumsum(np.bincount(row)[::-1])[::-1][row] for row in hits])
    return [float(np.mean(as_many.min(axis=0) <= own)) for own in as_many[:, -1]]


def _windows(past: Past, threshold: float, rules: Rules) -> _Windows:
    """Return a threshold's windows. A change opens one as it reaches the threshold, unless its last is still
    open.
    """
    opened, centres, above, latest = [], [], set[int](), dict[int, float]()
    signs = np.array({"either": [1, -1], "rise": [1], "fall": [-1]}[rules.direction])
    for seconds, changes in past.standing:
        now = {change.number: change for change in changes if max(signs * size_of(change)) >= threshold}
        for number in sorted(now.keys() - above):
            if seconds - latest.get(number, -np.inf) > 3600 * rules.hours:
                latest[number] = seconds
                opened.append(seconds)
                centres.append(centre_of(now[number]))
        above = set(now)
    return _Windows(np.array(opened), np.reshape(centres, (-1, 3)), rules)


def _setting(past: Past, large: LargeEvent, aftermath: _Windows, clock: Floats) -> _Setting:
    rules, own = aftermath.rules, np.array([large.known_before])
    near = past.seconds[past.natural & (np.linalg.norm(past.places - large.place, axis=1) <= rules.reach)]

    def counts(moments: Floats) -> Indices:
        return np.searchsorted(near, moments) - np.searchsorted(near, moments - 3600 * rules.recent_hours)

    moments = near if len(near) >= _FEWEST_MOMENTS else past.seconds
    moments = moments[~aftermath.holding(large.place, moments).any(axis=1)]
    unlike = np.abs(np.log1p(counts(moments)) - np.log1p(counts(own)))
    allowed = np.sort(unlike)[:_FEWEST_MOMENTS].max(initial=np.log(_AS_BUSY))
    return _Setting(
        as_busy=np.append(moments[unlike <= allowed], own), count=int(counts(own)[0]), counts=counts(clock)
    )


def _score(
    threshold: float,
    windows: _Windows,
    scored: list[LargeEvent],
    every: list[LargeEvent],
    settings: list[_Setting],
    clock: Floats,
    p_value: float,
) -> Score:
    def before(each: LargeEvent) -> Mask:
        return windows.holding(each.place, np.array([each.known_before]))[0]

    def share(place: Floats | None, moments: Floats) -> float:
        return float(windows.holding(place, moments).any(axis=1).mean())

    leads = [
        float(each.seconds - opened.min()) / 3600 if len(opened := windows.opened[before(each)]) else None
        for each in scored
    ]
    hits = [lead for lead in leads if lead is not None]
    by_clock = [share(each.place, clock) for each in scored]
    as_busy = [share(each.place, own.as_busy) for each, own in zip(scored, settings, strict=True)]
    followed = np.any([np.zeros(len(windows.opened), dtype=bool), *map(before, every)], axis=0)
    return Score(
        threshold=threshold,
        hits=len(hits),
        misses=len(scored) - len(hits),
        alerts=len(followed),
        alerts_without_event=int(np.sum(~followed)),
        median_lead_hours=float(np.median(hits)) if hits else None,
        share_of_time=share(None, clock),
        hits_by_chance=float(np.sum(by_clock)),
        hits_by_event_rate=_hits_by_rate(settings, float(np.mean(by_clock))) if scored else 0.0,
        hits_when_as_busy=float(np.sum(as_busy)),
        p_value=p_value,
        lead_hours=leads,
    )


def _hits_by_rate(settings: list[_Setting], share: float) -> float:
    """Return the hits expected if the fraction `share` of the time with the most events were under alert.

    Times with equal counts divide the remainder of that fraction equally.
    """
    counts, hits = np.concatenate([own.counts for own in settings]), 0.0
    for own in settings:
        busier, equal = np.mean(counts > own.count), np.mean(counts == own.count)
        hits += float(np.clip((share - busier) / max(equal, 1e-12), 0, 1))
    return hits
