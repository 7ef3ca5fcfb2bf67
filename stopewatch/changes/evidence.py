"""Recent innovations, kept so that rival explanations can be weighed on the same picks."""

from dataclasses import dataclass

import numpy as np

from stopewatch.changes import kernels
from stopewatch.grid import Array

IGNORED = 1e6  # a sigma, in seconds, that leaves a pick no weight


@dataclass
class Evidence:
    """One event. Vectors have a row for each ray; see `Screened` for their meaning."""

    id: str
    time: float
    sensor: Array
    phase: Array
    travel: Array
    paths: Array
    jacobian: Array  # four columns, the known ones zero
    residual: Array
    sigma: Array
    lone: Array
    lone_sigma: Array


class Window:
    """A run of events, stacked."""

    def __init__(self, events: list[Evidence]) -> None:
        def stacked(name: str) -> Array:
            return np.concatenate([getattr(event, name) for event in events])

        self.events = events
        sizes = [len(event.sensor) for event in events]
        self.starts = np.concatenate([[0], np.cumsum(sizes)])
        self.time = np.repeat([event.time for event in events], sizes)
        self.sensor, self.phase, self.travel = stacked("sensor"), stacked("phase"), stacked("travel")
        self.paths, self.lone, self.lone_sigma = stacked("paths"), stacked("lone"), stacked("lone_sigma")
        self._picks = (self.starts, stacked("residual"), stacked("sigma"), stacked("jacobian"))
        self._unexplained = kernels.costs(*self._picks, np.zeros(len(self.sensor)), np.empty(0))

    def gains(self, delay: Array) -> Array:
        """Each pick's gain in log-likelihood if its time is explained as late by `delay`."""
        return self._unexplained - kernels.costs(*self._picks, delay, self._unexplained)

    def by_event(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts[:-1])

    def onset(self, delay: Array) -> int:
        """The event from which on `delay` explains the most."""
        since = np.cumsum(self.by_event(self.gains(delay))[::-1])
        return len(since) - 1 - int(np.argmax(since))

    def strongest(self, values: Array, least: float) -> tuple[list[str], list[int]]:
        """The events (at most 50) with a positive sum of `values`, and the sensors with one above `least`."""
        events, sensors = self.by_event(values), np.bincount(self.sensor, values)
        return (
            [self.events[n].id for n in np.argsort(-events)[:50] if events[n] > 0],
            [int(n) for n in np.argsort(-sensors) if sensors[n] > least],
        )
