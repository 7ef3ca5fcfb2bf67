"""Simulated noise as stacks, and the command's series, for the benchmarks and the tests."""

import csv
from pathlib import Path

import numpy as np

from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.noise.correlation import correlate, cuts_wanted
from stopewatch.noise.stacks import Pairs, Stack
from stopewatch.settings.waveforms import NoiseSettings
from stopewatch.simulation.noise import START
from stopewatch.waveforms.archive import Archive, Span

STEP = -0.00025


def stacked(site: Site, spans: list[Span], settings: NoiseSettings | None = None) -> Stack:
    """Of the hour from START."""
    settings = settings or site.settings.noise
    stack = empty = Stack.empty(Pairs.of(site, START), settings)
    for cut in cuts_wanted(Archive(spans), START, empty, settings):
        stack = stack.plus(correlate(cut, empty.pairs, settings))
    return stack


def series_in(out: Path, column: str = "change") -> Array:
    """(hours, sensors), NaN where there is no value."""
    with (out / "dvv.csv").open() as file:
        rows = list(csv.DictReader(file))
    return np.reshape([float(row[column] or "nan") for row in rows], (len({row["time"] for row in rows}), -1))
