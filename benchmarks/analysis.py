"""The analysis at mine size, as a share of this machine's float32 matrix-multiply rate on all cores.

Only necessary arithmetic is credited: for each pair of a node and a touched node within the taper's reach,
the covariances of two fields and their product with the weights. What tiling computes beyond that is not.

The update could be split by region among workers. They would need the members at every node that it changes,
and would return them. So the time that those alone take through the queue and back is given too.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from redis import Redis
from redis.backoff import ConstantBackoff
from redis.retry import Retry
from scipy import signal
from threadpoolctl import threadpool_limits

from stopewatch.arrays import Floats
from stopewatch.enkf.ensemble import prior
from stopewatch.enkf.prediction import Batch
from stopewatch.enkf.taper import LocalisedCovariance, gaspari_cohn
from stopewatch.events import Event
from stopewatch.location.observation import observe
from stopewatch.mine.site import load_site
from stopewatch.record.packing import pack, unpack
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.threads import cores
from stopewatch.traveltime.tables import Tables
from testkit.harness import free_port, redis_server
from testkit.simulators.stopes import MINE_SHAPE

SUPPORT = 140.0


def best_of(work: Callable[[], object], runs: int = 5) -> float:
    took = []
    for _ in range(runs):
        began = time.perf_counter()
        work()
        took.append(time.perf_counter() - began)
    return min(took)


def through_the_queue(deviations: Floats) -> float:
    """The seconds that an array takes to go through a local queue and back, in regions of 2,000 nodes."""
    with tempfile.TemporaryDirectory() as scratch, redis_server(Path(scratch), port := free_port()):
        queue = Redis("127.0.0.1", port, retry=Retry(ConstantBackoff(0.1), 100))

        def there_and_back() -> None:
            for first in range(0, deviations.shape[1], 2000):
                region = deviations[:, first : first + 2000]
                for _ in range(2):
                    queue.rpush("regions", pack(region))
                    region = unpack(Floats, queue.lpop("regions"))

        return best_of(there_and_back)


def main() -> None:
    square = np.ones((2000, 2000), dtype=np.float32)
    with threadpool_limits(cores()):
        peak = 2 * len(square) ** 3 / best_of(lambda: square @ square)
    print(f"float32 matrix multiply on {cores()} cores: {peak / 1e9:.0f} GFLOP/s")

    nx, ny, nz = (side // 2 + 1 for side in MINE_SHAPE)  # the same rock and lattice, with quicker tables
    with tempfile.TemporaryDirectory() as scratch:
        site = load_site(write_example_site(Path(scratch), sensors=56, shape=(nx, ny, nz)))
    lattice, simulator = site.layout.lattice, Simulator(site)
    tables, ensemble = Tables.build(site.layout, site.velocity), prior(site, np.random.default_rng(0))
    offsets = lattice.spacing * np.linalg.norm(np.mgrid[-8:9, -8:9, -8:9], axis=0)
    reach = (gaspari_cohn(offsets, SUPPORT) > 1e-3).astype(float)
    for events in (1, 12):
        located = [observe(Event.model_validate(simulator.next().event), tables) for _ in range(events)]
        seconds = Batch([each.rays for each in located if each.rays], lattice).sensitivity(
            ensemble.logs(), ensemble.anisotropy
        )
        touched = np.bincount(seconds.indices, minlength=lattice.size).reshape(lattice.shape) > 0
        within_reach = signal.fftconvolve(touched.astype(float), reach, "same").ravel()
        pairs, changed = within_reach.sum(), ensemble.rock.deviations[:, within_reach > 0.5]
        view = LocalisedCovariance(ensemble.rock, seconds, SUPPORT)
        weights = 1e-3 * np.random.default_rng(1).standard_normal((seconds.shape[0], ensemble.members + 1))
        took = best_of(partial(view.update, weights, weights[:, :-1]))
        rate = pairs * 2 * 2 * (2 * ensemble.members + 1) / took
        print(
            f"batch of {events}: update {took * 1e3:.0f} ms, "
            f"{rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of that; "
            f"the picks' covariance {best_of(view.of_picks) * 1e3:.0f} ms; "
            f"{changed.nbytes / 1e6:.0f} MB through the queue and back take "
            f"{through_the_queue(changed) / took:.1f} times the update"
        )


if __name__ == "__main__":
    main()
