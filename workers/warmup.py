"""Compile the kernels, or load them from numba's cache, before the first event needs them."""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from stopewatch.changes.ellipsoid import Ellipsoid
from stopewatch.changes.field import Anomaly
from stopewatch.changes.scan import Candidate
from stopewatch.changes.statistic import ErrorModel, evaluate
from stopewatch.engine.control import control_event
from stopewatch.engine.step import Engine
from stopewatch.location.observation import observe
from stopewatch.location.octree import Options, locate_fully
from stopewatch.mine.site import load_site
from stopewatch.simulation.picks import write_example_site
from stopewatch.traveltime.tables import Tables, solve_table


@contextmanager
def _in_turn(kernels: str) -> Iterator[None]:
    """One process at a time, so that the first compiles these kernels and the others only load them."""
    with ExitStack() as held:
        if folder := os.environ.get("NUMBA_CACHE_DIR"):
            with suppress(OSError):  # A cache that cannot be written is either complete or of no use.
                fcntl.flock(held.enter_context((Path(folder) / f"{kernels}.lock").open("w")), fcntl.LOCK_EX)
        yield


def warm_up(*, with_filter: bool) -> None:
    """The assimilator's kernels, or else a worker's."""
    with tempfile.TemporaryDirectory() as scratch:
        extra = "[ensemble]\nmembers = 10\n"
        site = load_site(
            write_example_site(Path(scratch), sensors=12, shape=(9, 9, 9), spacing=40.0, extra=extra)
        )
    if not with_filter:
        with _in_turn("tables"):
            solve_table(site.velocity[0] + np.arange(9), 40.0, np.zeros(3))
    with _in_turn("location"):
        tables = Tables.build(site.layout, site.velocity)
        observe(control_event(tables, 0.0, 0), tables)
    if not with_filter:
        with _in_turn("octree"):
            locate_fully(control_event(tables, 0.0, 0), tables, Options())
        return
    engine = Engine(site)
    for hours in range(2):
        engine.state.events = 1000 * hours  # The test for change takes none of the very first events.
        event = control_event(tables, 3600.0 * hours, 0).model_copy(update={"id": "warm-up"})
        engine.step([observe(event, tables)], [np.inf])
    test, template = engine.state.rock_test, Ellipsoid.sphere(np.full(3, 160.0), 60.0)
    evaluate(
        site,
        test.station_terms,
        test.history,
        test.change,
        Candidate(0.0, template, 1.0, 0),
        ErrorModel(overdispersion=1.0, clock_penalty=1.0, shared_clock_penalty=1.0),
    )
    window = test.history.since()
    Anomaly.filling(test.change.lattice, template, 0.1).delays(
        window.picks.paths, window.picks.travel, window.phase
    )
