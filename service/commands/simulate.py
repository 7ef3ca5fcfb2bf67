"""`simulate`: what would this array see?"""

import json
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from stopewatch.changes.scan import detectable_radius
from stopewatch.errors import StopewatchError
from stopewatch.events import format_time
from stopewatch.mine.site import Site, load_site
from stopewatch.monitor import Monitor
from stopewatch.simulation.picks import DIRTY, Dirt, Simulated, Simulator
from stopewatch.simulation.rock import Change

_SMALLEST = -1.5  # This is the smallest magnitude. Above it, the b-value is one.
_LAST_AGE = timedelta(minutes=1)  # The last event that is written is this old.
# After so many times `alerts.recent_hours`, `detectable` is within a tenth of its final value.
_SETTLED_SPANS = 5


def simulate(args: Namespace) -> int:
    site = load_site(args.site)
    change = args.change and Change(tuple(args.change[:3]), *args.change[3:])
    if change and not site.layout.grid.contains(site.layout.grid.to_local(change.centre)):
        raise StopewatchError("--change: its centre is outside the grid")
    if change and not (change.radius > 0 and abs(change.amount) <= 0.5):
        raise StopewatchError("--change: the radius must be positive, and the amount a fraction such as 0.1")
    after = args.events * 2 // 3 if args.after is None else args.after
    if change and after >= args.events:
        raise StopewatchError("--after must be less than --events")
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=args.events / args.rate)
    simulator = Simulator(
        site,
        args.seed,
        args.rate,
        start,
        dirt=DIRTY if args.dirty else Dirt(),
        prefix=f"sim{args.seed}-",
        working=args.working,
        foliation=args.anisotropy,
    )

    sizes = np.random.default_rng(args.seed)

    def stream() -> Iterator[Simulated]:
        for count in range(args.events):
            if change and count == after:
                simulator.plant(change)
            made = simulator.next()
            # A working mine's events have their own magnitudes, on which their picks depend.
            made.event.setdefault("magnitude", round(_SMALLEST + sizes.exponential(1 / np.log(10)), 1))
            yield made

    if args.out:
        _write(args.out, stream(), simulator)
        print(f"{args.out}: {args.events} events")
    else:
        _try_out(site, stream(), after if change else None, simulator.events_per_hour)
    return 0


def _write(path: Path, stream: Iterator[Simulated], simulator: Simulator) -> None:
    """The waits between events are random, so the dates are moved afterwards to end just before now."""
    with path.open("w") as file, tempfile.TemporaryFile("w+") as spool:
        spool.writelines(json.dumps(each.event) + "\n" for each in stream)
        spool.seek(0)
        shift = timedelta(seconds=(datetime.now(UTC) - _LAST_AGE - simulator.time) // timedelta(seconds=1))
        for event in map(json.loads, spool):
            for pick in event["picks"]:
                pick["time"] = format_time(datetime.fromisoformat(pick["time"]) + shift)
            file.write(json.dumps(event) + "\n")


def _try_out(site: Site, stream: Iterator[Simulated], after: int | None, per_hour: float) -> None:
    monitor, errors, count, alerts = Monitor(site), [], 0, set()
    while batch := list(islice(stream, 6)):
        for result, truth in zip(monitor.assimilate(each.event for each in batch), batch, strict=True):
            if result.location and truth.source is not None:
                errors.append(
                    np.linalg.norm([result.location.x, result.location.y, result.location.z] - truth.source)
                )
        count += len(batch)
        for found in monitor.changes():
            if found.number not in alerts:
                alerts.add(found.number)
                since = f", {count - after} after the change" if after is not None and count > after else ""
                print(f"Alert at event {count}{since}: {found.message}", flush=True)
    if not alerts:
        print("No velocity alert was raised.")
    if errors:
        print(f"{len(errors)} of {count} events located, with a median error of {np.median(errors):.1f} m.")
    detectable = monitor.field("detectable")
    shares = ", ".join(f"{level:.0%} in {np.mean(detectable <= level):.0%}" for level in (0.02, 0.05, 0.1))
    print(
        f"In a sphere of {detectable_radius(site):.0f} m radius, "
        f"recent rays would reveal a change of {shares} of the grid."
    )
    if count < _SETTLED_SPANS * site.settings.alerts.recent_hours * per_hour:
        print("That understates the array: rock is observed only against older picks. Simulate more events.")
