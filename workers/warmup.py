"""Compile the kernels, or load them from numba's cache, before the first event needs them."""

import tempfile
from pathlib import Path

import numpy as np

from stopewatch.changes.evidence import Window
from stopewatch.changes.spheres import Sphere
from stopewatch.enkf.filter import Filter
from stopewatch.events import Event
from stopewatch.location.observation import observe
from stopewatch.location.octree import Options, locate_fully
from stopewatch.mine.site import load_site
from stopewatch.simulation.picks import Simulator, write_example_site
from stopewatch.traveltime.tables import Tables


def warm_up(*, with_filter: bool) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        extra = "[ensemble]\nmembers = 10\n"
        site = load_site(
            write_example_site(Path(scratch), sensors=12, shape=(9, 9, 9), spacing=40.0, extra=extra)
        )
    simulator, tables = Simulator(site, events_per_hour=1), Tables.build(site.layout, site.velocity)
    observations = [observe(Event.model_validate(simulator.next().event), tables) for _ in range(4)]
    if not with_filter:
        locate_fully(Event.model_validate(simulator.next().event), tables, Options())
    else:
        enkf = Filter(site)
        enkf.step(observations, [np.inf] * len(observations))
        window = Window(enkf.state.watch.history)
        window.gains(Sphere(np.zeros(3), 1.0, 0.1).delay(window.paths, window.travel))
