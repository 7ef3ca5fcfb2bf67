"""The audit measures the rate of false alerts, and tests the detection limit `detectable`.

The events are replayed with their dates randomly permuted. That removes any real change of the rock, so every
alert is false. They are also replayed in their true order, since a permutation hides every cause of a false
alert that varies slowly.

The detection limit is tested with injected anomalies, called plants (`plants.py`). With D the detection limit
at a plant's centre just before its onset, c the caution level there, and m a multiple from 0.5 to 4, a
randomly drawn plant has the relative velocity change

    dv/v = ± min(m max(D, c), 0.3)

One replay is the control. Its monitor is copied at each onset, and each plant goes into a further copy, so
the site is learnt only once for all the plants. The plants and the other replays are independent, and run in
parallel.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from stopewatch.arrays import Floats, Indices
from stopewatch.changes.constants import FEWEST_EVENTS
from stopewatch.changes.scan import detectable_radius
from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.findings import VelocityChange
from stopewatch.mine.site import Site
from stopewatch.monitor import Monitor
from stopewatch.validation.areas import Area, areas_of, node_places
from stopewatch.validation.plants import Outcome, Plant, try_plant
from stopewatch.validation.processes import on_all_cores
from stopewatch.validation.replay import (
    Progress,
    Replay,
    exchanged,
    learn,
    nearest_nodes,
    quietly,
    redated,
    seconds_of,
)

# At `detectable` itself a change is found about half the time, so that limit is verified at this multiple.
PROMISED_MULTIPLE = 2.0
_ONSETS = np.linspace(0.45, 0.75, 5)  # Plants begin after these fractions of the events.
_LONGEST_WATCH = 0.25  # A plant is followed for at most this fraction of the events.
_LARGEST = 0.3  # No plant has a larger |dv/v|, since rays would then be far from straight.


@dataclass(frozen=True)
class _Kind:
    multiple: float  # The change is this multiple of `detectable`.
    radius: float = 1.0  # The plant's radius is this multiple of the one that `detectable` assumes.
    creep: bool = False


_TWICE = _Kind(PROMISED_MULTIPLE)
_KINDS = (
    _TWICE,
    _Kind(1.0),
    _TWICE,
    _Kind(4.0),
    _Kind(0.5),
    _TWICE,
    _Kind(2.0, creep=True),
    _Kind(1.0, radius=1.8),
    _TWICE,
    _Kind(4.0, radius=0.6),
)


@dataclass(frozen=True, kw_only=True)
class Trial:
    plant: Plant
    outcome: Outcome
    zone: str | None
    detectable: float  # This is the detection limit at the plant's centre, just before its onset.
    # This is the plant's |dv/v| divided by that limit, or by the caution level there if that is higher.
    multiple: float
    # The detection limit covers this plant: it is a step, at least as wide as `detectable` assumes, and
    # `multiple` is at least `PROMISED_MULTIPLE`.
    promised: bool

    @property
    def found(self) -> bool:
        return self.outcome.events_to_alert is not None

    @property
    def in_time(self) -> bool | None:
        """Return whether the plant was detected by its deadline.

        If too few rays crossed it to reach a deadline, a detection counts as in time, and a miss gives None.
        """
        due, delay = self.outcome.due, self.outcome.events_to_alert
        if due is None:
            return self.found or None
        return delay is not None and delay <= due


@dataclass(frozen=True, kw_only=True)
class Audit:
    events: int
    assimilated: int
    days: float  # This is the total duration of the replays with permuted dates.
    replays: int
    false_alerts: list[VelocityChange]
    # Each pair holds the count of events at which an alert was raised, and the change as it was then.
    true_order_alerts: list[tuple[int, VelocityChange]]
    true_order: bool  # If this is true, the plants were injected into the events in their true order.
    trials: list[Trial]
    areas: list[Area]
    detectable: Floats  # This is each node's median detection limit over the second half of the history.
    sources: Floats  # These are the (events, 3) hypocentres in mine coordinates.


def audit(
    site: Site,
    events: list[Event],
    *,
    plants: int | Sequence[Plant] = 40,
    replays: int = 1,
    true_order: bool = False,
    seed: int = 0,
    progress: Progress = quietly,
) -> Audit:
    """Run the audit on `events`, which are oldest first.

    `plants` is the number of plants to draw, or the plants to try. `replays` is the number of replays with
    permuted dates. With `true_order`, the plants are injected into the events in their true order.
    """
    total, rng = len(events), np.random.default_rng(seed)
    if isinstance(plants, int):
        onsets = np.unique((_ONSETS * total).astype(int))[::-1][:plants].tolist()
    else:
        onsets = [_checked(site, plant, total).onset for plant in plants]
    control = Replay(events if true_order else exchanged(events, rng))
    branches, usual = learn(site, control, onsets, progress)
    false_alerts = [] if true_order else [change for _, change in control.alerts()]
    orders = [partial(_alerts, site, events, rng.permutation(total)) for _ in range(not true_order, replays)]
    orders += [] if true_order else [partial(_alerts, site, events, None)]
    areas = areas_of(site, control.places())
    chosen = _draw(site, areas, branches, plants, rng) if isinstance(plants, int) else plants
    watch = round(_LONGEST_WATCH * total)
    tasks: list[Callable[[], Any]] = [
        *orders,
        *(partial(try_plant, site, branches[each.onset], control, each, watch) for each in chosen),
    ]
    done: list[Any] = []
    progress(f"{len(orders)} more replay(s) and {len(chosen)} plant(s)")
    for outcome in on_all_cores(tasks):
        done.append(outcome)
        progress(f"{len(done)} of {len(tasks)} replays and plants")
    alerts, outcomes = done[: len(orders)], done[len(orders) :]
    as_they_came = control.alerts() if true_order else alerts.pop()
    false_alerts += [change for each in alerts for _, change in each]
    trials = [
        _trial(site, areas, branches[plant.onset], plant, outcome)
        for plant, outcome in zip(chosen, outcomes, strict=True)
    ]
    # A gap between events counts as monitored time only up to the length that the filter takes for a break.
    gaps = np.minimum(np.diff(seconds_of(events)) / 86400, site.settings.forecast.max_gap_days)
    return Audit(
        events=total,
        assimilated=control.assimilated,
        days=replays * float(gaps.sum()),
        replays=replays,
        false_alerts=false_alerts,
        true_order_alerts=as_they_came,
        true_order=true_order,
        trials=trials,
        areas=areas,
        detectable=usual,
        sources=control.places(),
    )


def _alerts(site: Site, events: list[Event], order: Indices | None) -> list[tuple[int, VelocityChange]]:
    """Return the alerts of a replay in the given order, or in the true order if that is None."""
    replay = Replay(events if order is None else redated(events, order))
    for _ in replay.run(Monitor(site), [], quietly):
        pass
    return replay.alerts()


def _checked(site: Site, plant: Plant, total: int) -> Plant:
    grid = site.layout.grid
    if not grid.contains(grid.to_local(plant.centre)):
        raise StopewatchError(f"the plant at {plant.centre.tolist()} lies outside the grid")
    if not (0 < plant.radius < np.inf and 0 < abs(plant.amount) <= _LARGEST):
        raise StopewatchError(f"a plant needs a radius, and an amount within ±{_LARGEST}; 0.05 is +5 %")
    if not FEWEST_EVENTS <= plant.onset < total:
        raise StopewatchError(f"a plant begins after {FEWEST_EVENTS} to {total - 1} of these events")
    return plant


def _caution(area: Area | None, site: Site, amount: float) -> float:
    thresholds = area.thresholds if area else site.settings.alerts
    return (thresholds.rise if amount > 0 else thresholds.fall).caution


def _draw(
    site: Site, areas: list[Area], branches: dict[int, Monitor], count: int, rng: np.random.Generator
) -> list[Plant]:
    """Draw plants, giving each area each kind in turn.

    A plant's centre is drawn uniformly from the area's nodes that are observed at its onset.
    """
    fields = {onset: monitor.field("detectable").ravel() for onset, monitor in branches.items()}

    def observed(area: Area, onset: int, multiple: float) -> Indices:
        return area.nodes[
            fields[onset][area.nodes] <= min(site.settings.alerts.observed, _LARGEST / multiple)
        ]

    seen = [area for area in areas if any(len(observed(area, onset, 1.0)) for onset in fields)]
    plants = []
    for number, area in zip(range(count), cycle(seen)):
        lap, turn = divmod(number // len(seen), len(_KINDS))
        kind, sign = _KINDS[turn], (-1) ** (turn + lap + number % len(seen))
        if not (onsets := [onset for onset in fields if len(observed(area, onset, kind.multiple))]):
            kind = replace(kind, multiple=1.0)
            onsets = [onset for onset in fields if len(observed(area, onset, 1.0))]
        onset = int(rng.choice(onsets))
        node = rng.choice(observed(area, onset, kind.multiple))
        least = max(_rounded(fields[onset][node]), _caution(area, site, sign))
        x, y, z = node_places(site, node).tolist()
        radius, amount = kind.radius * detectable_radius(site), sign * min(kind.multiple * least, _LARGEST)
        plants.append(Plant(x=x, y=y, z=z, radius=radius, amount=amount, onset=onset, creep=kind.creep))
    return plants


def _rounded(detectable: float) -> float:
    return round(float(detectable), 5)


def _trial(site: Site, areas: list[Area], before: Monitor, plant: Plant, outcome: Outcome) -> Trial:
    node = nearest_nodes(site.layout.grid, plant.centre)[0]
    area = next((area for area in areas if node in area.nodes), None)
    detectable = _rounded(before.field("detectable").ravel()[node])
    multiple = round(abs(plant.amount) / max(detectable, _caution(area, site, plant.amount)), 2)
    return Trial(
        plant=plant,
        outcome=outcome,
        zone=area.name if area else None,
        detectable=detectable,
        multiple=multiple,
        promised=multiple >= PROMISED_MULTIPLE
        and plant.radius >= detectable_radius(site)
        and not plant.creep,
    )
