"""Events until a change is alerted, beside the limit.

The limit is what an observer who knew the change's place and size, and the rock around it, would need to
reach five standard deviations on the same events. Each layout first learns its rock from 900 events. The
change is planted about 40 m from the most central cluster.
"""

import copy
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.false_alerts import alerting
from stopewatch.mine.site import load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take

SENSORS, RADII, AMOUNTS, SEEDS = (15, 25, 30), (25, 50, 100), (0.05, 0.10), (201, 202, 203)
BEFORE, PATIENCE = 900, 400


def forked(learnt: Monitor, original: Simulator) -> tuple[Monitor, Simulator]:
    """Copies that go their own way from here."""
    monitor, simulator = copy.copy(learnt), copy.copy(original)
    monitor._filter, monitor._seen = copy.deepcopy(learnt._filter), set()
    simulator._rng = copy.deepcopy(original._rng)
    return monitor, simulator


def attempt(learnt: Monitor, original: Simulator, change: Change) -> tuple[float, float]:
    """Events until the alert (infinite if none comes), and the limit."""
    monitor, simulator = forked(learnt, original)
    simulator.plant(change)
    information: list[float] = []
    found = np.inf
    while len(information) < PATIENCE and found == np.inf:
        batch = [simulator.next() for _ in range(min(1 + len(information) // 10, 20))]
        information += [each.information for each in batch]
        monitor.assimilate(each.event for each in batch)
        grid, alerts = monitor._site.layout.grid, alerting(monitor)
        for track in monitor._filter.state.tracker.tracks:
            if track.number in alerts and np.linalg.norm(grid.to_mine(track.centre) - change.centre) < 150:
                found = len(information)
    while sum(information) < 25 and len(information) < 20_000:
        information.append(simulator.next().information)
    return found, float(np.searchsorted(np.cumsum(information), 25) + 1)


def main() -> None:
    everything = []
    print("sensors  radius  change   events (each seed)   limit (each seed)   median ratio")
    for sensors in SENSORS:
        cases: dict[tuple[int, float], list[tuple[float, float]]] = {}
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch:
                site = load_site(write_example_site(Path(scratch), sensors=sensors, seed=seed))
            monitor, simulator = Monitor(site), Simulator(site, seed)
            monitor.assimilate(take(simulator, BEFORE))
            x, y, z = simulator.busiest_place() + 25 * np.random.default_rng(seed).standard_normal(3)
            for radius, amount in product(RADII, AMOUNTS):
                outcome = attempt(monitor, simulator, Change((x, y, z), radius, amount))
                cases.setdefault((radius, amount), []).append(outcome)
        for (radius, amount), outcomes in cases.items():
            found, limit = np.transpose(outcomes)
            everything += outcomes
            print(
                f"{sensors:7d} {radius:7d} {amount:7.0%}   {found}   "
                f"{limit}   {np.median(found / limit):.1f}",
                flush=True,
            )
    found, limit = np.transpose(everything)
    print(
        f"median ratio: {np.median(found / limit):.2f} over all "
        f"{len(found)} cases, a miss counting as infinite"
    )
    reachable = limit <= PATIENCE / 4
    print(
        f"median ratio: {np.median((found / limit)[reachable]):.2f} over the "
        f"{reachable.sum()} with a limit up to 100"
    )


if __name__ == "__main__":
    main()
