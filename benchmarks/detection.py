"""Events until a change is alerted, beside the limit; and a check of `detectable` from both sides.

The mines are working ones (see `simulation/working_mine.py`), with 6 % anisotropy and 3 % mispicks. Each
first learns its rock from 2,100 events, by which its threshold is calibrated.

The limit is what an observer who knew the change's place and size, the rock around it and each pick's error
would need to reach five standard deviations on the same events. Those changes are planted about 40 m from
the most central cluster. A case whose limit is over a third of the 400 events that are waited for is
left out, since a miss would say little.

`detectable` is checked with changes of either sign, at nodes that are drawn at random. One of twice
`detectable` should be alerted within `alerts.recent_hours`. One of a third of it should not, or `detectable`
would be too pessimistic. That third must be over the caution level, and the whole under 45 %.
"""

import copy
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from stopewatch.changes.scan import detectable_radius, lowest_caution
from stopewatch.mine.site import load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import Dirt, Simulated, Simulator, write_example_site
from stopewatch.simulation.rock import Change
from testkit.simulators.stopes import take

SENSORS, RADII, AMOUNTS, SEEDS = (15, 25, 30), (25, 50, 100), (0.05, 0.10), (41701, 41702, 41703)
BEFORE, PATIENCE = 2100, 400
NEAR = 150.0  # An alert within so many metres is that of the planted change.
FIVE_SIGMA = 25.0


def changed(original: Simulator, change: Change, count: int) -> list[Simulated]:
    simulator = copy.deepcopy(original, {id(original.site): original.site})
    simulator.plant(change)
    return [simulator.next() for _ in range(count)]


def limit_of(events: list[Simulated]) -> float:
    reached = np.flatnonzero(np.cumsum([each.information for each in events]) >= FIVE_SIGMA)
    return float(reached[0] + 1) if len(reached) else np.inf


def delay(learnt: Monitor, events: list[Simulated], change: Change) -> float:
    """Events until the alert; infinite if none comes."""
    monitor, sent = learnt.branch(), 0
    while batch := events[sent : sent + min(1 + sent // 20, 10)]:
        monitor.assimilate(each.event for each in batch)
        sent += len(batch)
        for alert in monitor.changes():
            away = np.linalg.norm(np.subtract((alert.x, alert.y, alert.z), change.centre))
            if away < NEAR and alert.change * change.amount > 0:
                return sent
    return np.inf


def found_in_time(
    monitor: Monitor, simulator: Simulator, rng: np.random.Generator, factor: float, most: float, count: int
) -> list[bool]:
    """Plant `factor` times `detectable` at so many nodes, where that field is at `most` so large."""
    site, detectable = simulator.site, monitor.field("detectable").ravel()
    observed = np.flatnonzero((detectable <= most) & (factor * detectable >= lowest_caution(site)))
    patience, kept = round(site.settings.alerts.recent_hours * simulator.events_per_hour), []
    for node in rng.permutation(observed)[:count]:
        x, y, z = site.layout.grid.to_mine(site.layout.grid.positions(node))
        change = Change((x, y, z), detectable_radius(site), rng.choice([-factor, factor]) * detectable[node])
        kept.append(delay(monitor, changed(simulator, change, patience), change) < np.inf)
    return kept


def main() -> None:
    ratios, twice, third = [], [], []
    print("sensors  seed  radius  change  limit  events")
    for sensors, seed in product(SENSORS, SEEDS):
        with tempfile.TemporaryDirectory() as scratch:
            site = load_site(write_example_site(Path(scratch), sensors=sensors, seed=seed))
        monitor, rng = Monitor(site), np.random.default_rng([seed, sensors])
        simulator = Simulator(site, seed, working=True, foliation=0.06, dirt=Dirt(mispicks=0.03))
        monitor.assimilate(take(simulator, BEFORE))
        x, y, z = simulator.busiest_place() + 25 * rng.standard_normal(3)
        for radius, amount in product(RADII, AMOUNTS):
            events = changed(simulator, change := Change((x, y, z), radius, amount), PATIENCE)
            if (limit := limit_of(events)) <= PATIENCE / 3:
                ratios.append((found := delay(monitor, events, change)) / limit)
                print(
                    f"{sensors:7d} {seed:5d} {radius:7d} {amount:7.0%} {limit:6.0f} {found:7.0f}", flush=True
                )
        twice += found_in_time(monitor, simulator, rng, 2, site.settings.alerts.observed, 5)
        third += found_in_time(monitor, simulator, rng, 1 / 3, 0.45, 2)
    cases = len(SENSORS) * len(SEEDS) * len(RADII) * len(AMOUNTS)
    print(f"median ratio: {np.median(ratios):.2f} over {len(ratios)} of {cases} cases; a miss is infinite")
    print(f"missed: {np.isinf(ratios).sum()}")
    print(
        f"found at twice `detectable`: {sum(twice)} of {len(twice)}; at a third: {sum(third)} of {len(third)}"
    )


if __name__ == "__main__":
    main()
