"""The speed of the whole service at 56 and at 200 sensors, beside the published method.

Each simulated mine has 3,000 events over HTTP: 60 one at a time, and then the rest as a backlog. Five bodies
of rock change on the way, the first by enough to have tables solved again. There is a worker for each core.
They reach the queue over TCP and share no disk with the service. The peer is the published method, which is
one ttcrpy solve for each member, on every core. The larger mine is then replayed by `rebuild` and `hindcast`.

The rates for more workers are a projection from processor times. They give each worker a core, and the other
roles cores of their own, on which the assimilator is at least as fast as it was here.
"""

import argparse
import json
import multiprocessing
import re
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.timing import at_nearest, in_backlog, one_by_one, timed_start, watched
from service.processes.supervisor import own_command
from stopewatch.events import Event
from stopewatch.mine.site import Site, load_site
from stopewatch.record.folder import DataFolder
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.threads import cores
from stopewatch.traveltime import ttcr
from stopewatch.validation.plants import chords_in_spheres
from stopewatch.validation.replay import delayed
from testkit.harness import Process, Service, free_port, redis_server, wait_for
from testkit.simulators.stopes import with_stopes

ALONE = 60  # So many events are posted one at a time. The first tenth of them are not timed.
EVENTS_AN_HOUR = 4000 / 24
NEAREST = 84  # At most so many sensors pick an event, which gives about 126 picks.
AMOUNTS, RADIUS = (0.12, -0.05, 0.05, -0.05, 0.05), 70.0  # These are the changes of velocity, and metres.
ONSETS = np.linspace(0.2, 0.6, len(AMOUNTS))  # The changes come after these shares of the events.
LARGE_EXTENT = (2000, 1500, 1000)
_PROGRESS = re.compile(r"(?<!copied )\b([1-9]\d*) of \d+ events")


def write_mine(folder: Path, sensors: int, shrink: float) -> tuple[Path, Path]:
    """The site file, and the one in which the picks are simulated."""
    if sensors == 56:
        nx, ny, nz = (round(side / shrink) + 1 for side in (110, 80, 85))
        return (path := with_stopes(folder, (nx, ny, nz))), path

    def at(name: str, spacing: float) -> Path:
        nx, ny, nz = (round(side / shrink / spacing) + 1 for side in LARGE_EXTENT)
        return write_example_site(folder / name, sensors=sensors, shape=(nx, ny, nz), spacing=spacing)

    site, simulated = at("site", 20.0), at("simulated", 50.0)
    simulated.with_name("sensors.csv").write_text(site.with_name("sensors.csv").read_text())
    return site, simulated


def simulate(path: Path, count: int) -> list[dict[str, Any]]:
    """The changes delay straight rays, which spares the simulator five more sets of tables."""
    site = load_site(path)
    simulator, layout, events = Simulator(site, events_per_hour=EVENTS_AN_HOUR), site.layout, []
    sensors = dict(zip(layout.sensor_ids, layout.sensors, strict=True))
    speeds = dict(zip("PS", np.median(site.velocity, axis=(1, 2, 3)), strict=True))
    for number in range(count):
        truth = simulator.next()
        assert truth.source is not None
        event, source = Event(**at_nearest(truth.event, NEAREST)), layout.grid.to_local(truth.source)
        chords = np.array([sensors[pick.sensor] for pick in event.picks]) - source
        metres = chords_in_spheres(source, chords, simulator.clusters[: len(AMOUNTS)], RADIUS)[0]
        slower = (1 / (1 + np.array(AMOUNTS)) - 1) * (number >= ONSETS * count)
        event = delayed(event, slower @ metres / [speeds[pick.phase] for pick in event.picks])
        magnitude = 2.0 if number == count * 9 // 10 else 0.0  # A hindcast needs a large event.
        events.append(event.model_dump(mode="json", exclude_none=True) | {"magnitude": magnitude})
    return events


def published_seconds(site: Site) -> float:
    """The peer's time for an event. One member is timed, for P alone, and multiplied out."""
    grid = site.layout.grid
    velocity = site.velocity[0] * (
        1 + site.settings.prior.std * np.random.default_rng(0).standard_normal(grid.shape)
    )
    solver, began = (
        ttcr.grid_class()(*grid.axes(), cell_slowness=False, tt_from_rp=False),
        time.perf_counter(),
    )
    solver.raytrace(grid.extent[None] * 0.43, site.layout.sensors, slowness=1 / velocity)
    return (time.perf_counter() - began) * site.settings.ensemble.members / cores()


def processor_seconds(service: Service, workers: list[Process], queue: Process) -> dict[str, float]:
    roles = {
        "workers": [each.family()[0] for each in workers],
        "assimilator": service.role("assimilator"),
        "api": service.role("api"),
        "queue": queue.family(),
    }
    return {role: sum(sum(each.cpu_times()[:2]) for each in own) for role, own in roles.items()}


def tables_renewed(data: Path) -> int:
    rows = DataFolder(data).db.execute("SELECT solved FROM generations WHERE number > 0")
    return sum(len(json.loads(row[0])) for row in rows)


def run_service(path: Path, folder: Path, events: list[dict[str, Any]], cold: bool) -> float:
    """Print the service's figures, and return the published method's seconds for an event."""
    published = published_seconds(load_site(path))
    url, env = f"redis://127.0.0.1:{(port := free_port())}", {"NUMBA_CACHE_DIR": str(folder / "numba")}
    with ExitStack() as stack:
        queue, began = stack.enter_context(redis_server(folder, port)), time.perf_counter()
        commands = [own_command("worker", "--redis", url, "--cache", folder / str(n)) for n in range(cores())]
        own = env if cold else None
        workers = [stack.enter_context(Process(argv, folder / "workers.log", own)) for argv in commands]
        service = stack.enter_context(Service(path, folder / "data", "--redis", url, "--workers", 0, env=own))
        wait_for(lambda: service.wait(seconds=900).get("/v1/status")["workers"] == cores(), "workers", 900)
        first, waits = time.perf_counter() - began, one_by_one(service, events[:ALONE])[ALONE // 10 :]
        before, backlog = processor_seconds(service, workers, queue), events[ALONE:]
        with watched(service) as (memory, reads):
            each = in_backlog(service, backlog)
        after = processor_seconds(service, workers, queue)
        standing = sum(alert["active"] for alert in service.alerts("velocity_change"))
        used, elsewhere = (
            service.get("/v1/status")["events"]["assimilated"],
            sum(map(Process.megabytes, workers)),
        )
        service.stop(signal.SIGKILL)
        again = timed_start(service)
    cost, median = {role: (after[role] - before[role]) / len(backlog) for role in after}, np.median(waits)
    picks = np.mean([len(event["picks"]) for event in events])
    print(f"  {used} of {len(events)} events assimilated, with {picks:.0f} picks each")
    print(
        f"  {standing} changes stand, of {len(AMOUNTS)}; {tables_renewed(service.data)} tables were renewed"
    )
    print(f"  published method: {published:.0f} s an event")
    print(f"  one event: median {median:.3f} s ({published / median:.0f} times), slowest {max(waits):.2f} s")
    print(f"  backlog: {60 / each:.0f} events a minute ({published / each:.0f} times)")
    print("  processor ms an event: " + ", ".join(f"{role} {1e3 * own:.1f}" for role, own in cost.items()))
    print(f"  share in jobs that any worker can take: {cost['workers'] / sum(cost.values()):.0%}")
    for count in (8, 32):
        slowest = max(cost["workers"] / count, cost["api"], cost["queue"], min(cost["assimilator"], each))
        print(f"  projected for {count} workers: {60 / slowest:.0f} events a minute")
    print(f"  status meanwhile: median {np.median(reads) * 1e3:.0f} ms, slowest {max(reads) * 1e3:.0f} ms")
    print(f"  memory: the service {max(memory):.0f} MB at its peak, the workers {elsewhere:.0f} MB")
    print(f"  first start {first:.0f} s{' with compiling' * cold}; restart after kill -9 {again:.1f} s")
    return published


def run_replay(name: str, path: Path, folder: Path, published: float, *options: object) -> None:
    """The rate is read from the command's own progress, and so leaves out its start, as the backlog's does.

    Memory is given for both halves of that time, to show whether it grows.
    """
    argv = own_command(name, path, "--data", folder / "data", "--out", folder / name, *options)
    began, memory, first_seen = time.perf_counter(), [], dict[int, float]()
    with Process(argv, folder / f"{name}.log") as process:
        assert process.popen
        while process.popen.poll() is None:
            for done in _PROGRESS.findall(process.log.read_text()):
                first_seen.setdefault(int(done), time.perf_counter())
            with suppress(psutil.Error):
                memory += [process.megabytes()] if first_seen else []
            time.sleep(0.5)
        if process.popen.returncode:
            raise RuntimeError(f"{name} failed:\n{process.log.read_text()[-2000:]}")
    whole, half = time.perf_counter() - began, len(memory) // 2
    if len(first_seen) < 2:
        print(f"  {name}: {whole:.0f} s in all, which is too short for a rate")
        return
    each = float(np.polyfit(list(first_seen), list(first_seen.values()), 1)[0])
    print(
        f"  {name}: {60 / each:.0f} events a minute ({published / each:.0f} times), {whole:.0f} s in all; "
        f"peak memory {max(memory[:half]):.0f} MB in the first half, and {max(memory[half:]):.0f} MB after"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, nargs="+", choices=[56, 200], default=[56, 200])
    parser.add_argument("--events", type=int, default=3000)
    parser.add_argument("--shrink", type=float, default=1.0, help="divide each side of the mines by this")
    parser.add_argument("--cold", action="store_true", help="compile the kernels in each first start")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(sensors)) for sensors in args.sensors]
        mines = [write_mine(*pair, args.shrink) for pair in zip(folders, args.sensors, strict=True)]
        with ProcessPoolExecutor(len(mines), multiprocessing.get_context("spawn")) as pool:
            streams = list(pool.map(simulate, [path for _, path in mines], [args.events] * len(mines)))
        for sensors, folder, (path, _), events in zip(args.sensors, folders, mines, streams, strict=True):
            print(f"{sensors} sensors, {load_site(path).layout.grid.size:,} nodes", flush=True)
            published = run_service(path, folder, events, args.cold)
            if sensors == 200:
                run_replay("rebuild", path, folder, published)
                run_replay("hindcast", path, folder, published, "--magnitude", 1)


if __name__ == "__main__":
    main()
