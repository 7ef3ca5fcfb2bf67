"""False velocity alerts in unchanged rock, with dirty picks, faulty sensors and a misstated site file.

Each day one cluster of events moves to a new place. Each run has a clock that jumps and is mended, a clock
that drifts, and a sensor that was surveyed wrongly.
"""

import tempfile
from pathlib import Path

import numpy as np

from stopewatch.alerts.rock import velocity_change
from stopewatch.mine.site import load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import DIRTY, Simulator, write_example_site
from stopewatch.simulation.stopes import take

DAYS, EVENTS_A_DAY, AT_ONCE = 8, 720, 20
RUNS = (
    (30, 2.0, 2.0),
    (25, 0.5, 2.0),
    (15, 2.0, 0.5),
    (20, 0.5, 0.5),
)  # sensors, then true over stated errors
FAULTY = ("S03", "S07", "S11")


def alerting(monitor: Monitor) -> set[int]:
    """The tracks that would have an alert."""
    enkf = monitor._filter
    return {t.number for t in enkf.state.tracker.tracks if velocity_change(t, enkf.model, enkf.site, None)}


def run(seed: int, sensors: int, pick_scale: float, prior_scale: float) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        site = load_site(write_example_site(Path(scratch), sensors=sensors, seed=seed))
    simulator = Simulator(site, seed, pick_scale=pick_scale, prior_scale=prior_scale, dirt=DIRTY)
    moved = site.layout.sensors[site.layout.sensor_ids.index(FAULTY[2])] + [18.0, -14.0, 16.0]
    simulator.move_sensors({FAULTY[2]: moved})
    monitor, alerts, blamed = Monitor(site), set[int](), set[str]()
    for sent in range(0, DAYS * EVENTS_A_DAY, AT_ONCE):
        days, sigma = sent / EVENTS_A_DAY, pick_scale * site.layout.pick_sigma
        if sent % EVENTS_A_DAY == 0:
            simulator.move_cluster()
        simulator.clock_errors = {
            FAULTY[0]: 4 * sigma * (2 <= days < 4),
            FAULTY[1]: -3 * sigma * max(days - 5, 0),
        }
        monitor.assimilate(take(simulator, AT_ONCE))
        alerts |= alerting(monitor)
        blamed |= {site.layout.sensor_ids[fault.sensor] for fault in monitor._filter.state.watch.named}
    scales = monitor._filter.state.scales
    print(
        f"{sensors} sensors, picks x{pick_scale:g} (learnt "
        f"{np.mean(scales.picks):.2f}), rock x{prior_scale:g} "
        f"(learnt {scales.prior:.2f}): {len(alerts)} false alerts in {DAYS} days; faulty sensors named "
        f"{len(blamed & set(FAULTY))} of 3, sound ones blamed {len(blamed - set(FAULTY))}",
        flush=True,
    )
    return len(alerts)


def main() -> None:
    total = sum(run(seed, *case) for seed, case in enumerate(RUNS * 2, 101))
    print(f"{total} false velocity alerts in {DAYS * len(RUNS) * 2} days")


if __name__ == "__main__":
    main()
