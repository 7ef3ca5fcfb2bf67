"""False velocity alerts in unchanged rock, with dirty picks, faulty sensors and a misstated site file.

The mines are working ones (see `simulation/working_mine.py`). Every third day a cluster of events moves.
Each run has a clock that jumps and is repaired, a clock that drifts, and a sensor that was surveyed wrongly.
"""

import tempfile
from pathlib import Path

from stopewatch.mine.site import load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import DIRTY, Simulator, write_example_site
from testkit.simulators.stopes import take

DAYS, EVENTS_A_DAY, AT_ONCE, FIRST_SEED = 25, 160, 20, 41601
REPEATS = 4
# Sensors, the true pick error and heterogeneity over the stated ones, and the anisotropy.
RUNS = ((30, 2.0, 2.0, 0.0), (25, 0.5, 2.0, 0.10), (15, 2.0, 0.5, 0.06), (20, 0.5, 0.5, 0.03))
FAULTY = ("S03", "S07", "S11")


def run(seed: int, sensors: int, pick_scale: float, prior_scale: float, foliation: float) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        site = load_site(write_example_site(Path(scratch), sensors=sensors, seed=seed))
    simulator = Simulator(
        site,
        seed,
        EVENTS_A_DAY / 24,
        pick_scale=pick_scale,
        prior_scale=prior_scale,
        dirt=DIRTY,
        working=True,
        foliation=foliation,
    )
    moved = site.layout.sensors[site.layout.sensor_ids.index(FAULTY[2])] + [18.0, -14.0, 16.0]
    simulator.move_sensors({FAULTY[2]: moved})
    monitor, alerts, blamed = Monitor(site), set[int](), set[str]()
    for sent in range(0, DAYS * EVENTS_A_DAY, AT_ONCE):
        days, sigma = sent / EVENTS_A_DAY, pick_scale * site.layout.pick_sigma
        if sent % (3 * EVENTS_A_DAY) == 0:
            simulator.move_cluster()
        simulator.clock_errors = {
            FAULTY[0]: 4 * sigma * (6 <= days < 12),
            FAULTY[1]: -sigma * max(days - 15, 0),
        }
        monitor.assimilate(take(simulator, AT_ONCE))
        alerts |= {change.number for change in monitor.changes()}
        blamed |= {fault.sensor for fault in monitor.faults()}
    print(
        f"{sensors} sensors, picks x{pick_scale:g}, rock x{prior_scale:g}, anisotropy {foliation:.0%}: "
        f"{len(alerts)} false alerts in {DAYS} days; faulty sensors named "
        f"{len(blamed & set(FAULTY))} of 3, healthy ones named {len(blamed - set(FAULTY))}",
        flush=True,
    )
    return len(alerts)


def main() -> None:
    total = sum(run(seed, *case) for seed, case in enumerate(RUNS * REPEATS, FIRST_SEED))
    print(f"{total} false velocity alerts in {DAYS * len(RUNS) * REPEATS} days")


if __name__ == "__main__":
    main()
