"""Events until a change is alerted, beside the limit; and the share of `detectable`'s promises that are kept.

The mines are working ones (see `simulation/working_mine.py`), with 6 % anisotropy and 3 % mispicks. Each
first learns its rock from 900 events.

The limit is what an observer who knew the change's place and size, the rock around it and each pick's error
would need to reach five standard deviations on the same events. Those changes are planted about 40 m from
the most central cluster. A promise is a change of twice `detectable`, of either sign, at an observed node
that is drawn at random. It is kept if it is alerted within `alerts.recent_hours`.
"""

import copy
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from stopewatch.changes.scan import PROMISED_RADIUS
from stopewatch.mine.site import load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import Dirt, Simulator, write_example_site
from stopewatch.simulation.rock import Change
from stopewatch.simulation.stopes import take

SENSORS, RADII, AMOUNTS, SEEDS = (15, 25, 30), (25, 50, 100), (0.05, 0.10), (7201, 7202, 7203)
BEFORE, PATIENCE, PROMISES = 900, 400, 5
NEAR = 150.0  # metres, within which an alert is the planted change's
FIVE_SIGMA = 25.0


def attempt(learnt: Monitor, original: Simulator, change: Change, patience: int) -> tuple[float, float]:
    """Events until the alert (infinite if none comes), and the limit."""
    monitor, simulator = learnt.branch(), copy.deepcopy(original, {id(original.site): original.site})
    simulator.plant(change)
    information: list[float] = []
    found = np.inf
    while len(information) < patience and found == np.inf:
        batch = [simulator.next() for _ in range(min(1 + len(information) // 10, 20))]
        information += [each.information for each in batch]
        monitor.assimilate(each.event for each in batch)
        for alert in monitor.changes():
            away = np.linalg.norm(np.subtract((alert.x, alert.y, alert.z), change.centre))
            if away < NEAR and alert.change * change.amount > 0:
                found = len(information)
    while sum(information) < FIVE_SIGMA and len(information) < 5 * PATIENCE:
        information.append(simulator.next().information)
    return found, float(np.searchsorted(np.cumsum(information), FIVE_SIGMA) + 1)


def promises(monitor: Monitor, simulator: Simulator, rng: np.random.Generator) -> list[bool]:
    site, detectable = simulator.site, monitor.field("detectable").ravel()
    observed = np.flatnonzero(detectable <= site.settings.alerts.observed)
    patience, kept = round(site.settings.alerts.recent_hours * simulator.events_per_hour), []
    for node in rng.permutation(observed)[:PROMISES]:
        x, y, z = site.layout.grid.to_mine(site.layout.grid.positions(node))
        change = Change((x, y, z), PROMISED_RADIUS * site.range, rng.choice([-2, 2]) * detectable[node])
        kept.append(attempt(monitor, simulator, change, patience)[0] < np.inf)
    return kept


def main() -> None:
    everything, kept = [], []
    print("sensors  radius  change   events (each seed)   limit (each seed)   median ratio")
    for sensors in SENSORS:
        cases: dict[tuple[int, float], list[tuple[float, float]]] = {}
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch:
                site = load_site(write_example_site(Path(scratch), sensors=sensors, seed=seed))
            monitor, rng = Monitor(site), np.random.default_rng(seed)
            simulator = Simulator(site, seed, working=True, foliation=0.06, dirt=Dirt(mispicks=0.03))
            monitor.assimilate(take(simulator, BEFORE))
            x, y, z = simulator.busiest_place() + 25 * rng.standard_normal(3)
            for radius, amount in product(RADII, AMOUNTS):
                outcome = attempt(monitor, simulator, Change((x, y, z), radius, amount), PATIENCE)
                cases.setdefault((radius, amount), []).append(outcome)
            kept += promises(monitor, simulator, rng)
        for (radius, amount), outcomes in cases.items():
            found, limit = np.transpose(outcomes)
            everything += outcomes
            row = f"{sensors:7d} {radius:7d} {amount:7.0%}   {found}   {limit}"
            print(f"{row}   {np.median(found / limit):.1f}", flush=True)
    found, limit = np.transpose(everything)
    for label, chosen in (("", limit > 0), (" whose limit is up to 100", limit <= PATIENCE / 4)):
        ratio = np.median((found / limit)[chosen])
        print(f"median ratio: {ratio:.2f} over the {chosen.sum()} cases{label}, a miss counting as infinite")
    print(f"promises kept: {sum(kept)} of {len(kept)}")


if __name__ == "__main__":
    main()
