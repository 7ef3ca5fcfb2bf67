"""A simulated mine: rock drawn from a site's prior, clustered events, and picks as dirty as asked for."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from stopewatch.events import format_time
from stopewatch.geostatistics import prior as geology
from stopewatch.geostatistics import random_fields
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.traveltime.rays import predict
from stopewatch.traveltime.tables import Tables, solve_table

_PICKED = (0.8, 0.5)  # the chance of a P and of an S pick at a sensor
_EXAMPLE = """\
name = "example"
sensors = "sensors.csv"

[grid]
origin = {origin}
spacing = {spacing}
shape = {shape}
z = "up"

[velocity]
vp = 5800.0
vs = 3350.0

[prior]
std = {std}
variogram = "spherical"
range = 120.0

[picks]
sigma = {sigma}
"""


@dataclass(frozen=True)
class Change:
    """A sphere of changed rock, in mine coordinates."""

    centre: tuple[float, float, float]
    radius: float
    amount: float


@dataclass(frozen=True)
class Dirt:
    """Shares of picks (or of events, for false triggers) that are wrong in each way."""

    mispicks: float = 0.0
    mislabelled: float = 0.0
    false_triggers: float = 0.0


DIRTY = Dirt(0.04, 0.01, 0.02)


@dataclass(frozen=True)
class Simulated:
    event: dict[str, Any]  # as posted
    source: Array | None  # mine coordinates; None for a false trigger
    information: float  # squared signal-to-noise ratio of the planted change, once the hypocentre is removed


@dataclass
class Simulator:
    """Set `dirt`, `clock_errors` and `growth`, or call `plant` and `move_sensors`, between events."""

    site: Site
    seed: int = 0
    events_per_hour: float = 30.0
    time: datetime = datetime(2026, 1, 1, tzinfo=UTC)
    pick_scale: float = 1.0  # true pick error over the site's
    prior_scale: float = 1.0  # true spread of the rock over the site's
    dirt: Dirt = field(default_factory=Dirt)
    clock_errors: dict[str, float] = field(default_factory=dict)  # seconds, by sensor
    growth: float = 1.0  # how much of the planted change has happened
    prefix: str = "sim"

    def __post_init__(self) -> None:
        self._rng = rng = np.random.default_rng([self.seed, 0x5EED])
        site, grid, prior = self.site, self.site.layout.grid, self.site.settings.prior
        # Fields come centred, so the difference of a pair is one field with the full variance.
        rock = random_fields.simulate(grid, prior.variogram, site.range, 2, rng) @ [1, -1] / np.sqrt(2)
        ratio = random_fields.smooth_noise(grid, 2 * site.range, 2, rng) @ [1, -1] / np.sqrt(2)
        log_vp = self.prior_scale * prior.std * rock + 0.5 * prior.mean_std * rng.standard_normal()
        if geology.is_described(site):
            drawn = geology.simulate(site, 20, rng)[:, 0]  # of many, because they come centred
            log_vp += site.layout.lattice.resample(drawn, grid).ravel() - self.prior_scale * prior.std * rock
        logs = np.stack([log_vp, log_vp + prior.ratio_std * ratio]).reshape(site.velocity.shape)
        self._velocity, self._sensors = site.velocity * np.exp(logs), site.layout.sensors.copy()
        self._low, self._high = self._sensors.min(axis=0), self._sensors.max(axis=0)
        self.clusters = np.array([self._somewhere() for _ in range(6)])
        self._count = 0
        self._change: Change | None = None
        self._before = self._after = self._tables(self._velocity)

    def plant(self, change: Change) -> None:
        grid = self.site.layout.grid
        distance = np.linalg.norm(grid.positions(np.arange(grid.size)) - grid.to_local(change.centre), axis=1)
        filled = np.clip(0.5 + (change.radius - distance) / grid.spacing, 0, 1).reshape(grid.shape)
        self._change, self._after = change, self._tables(self._velocity * (1 + change.amount * filled))

    def move_sensors(self, places: dict[str, Array]) -> None:
        """Put sensors at local places other than the surveyed ones. The others go back to theirs."""
        layout = self.site.layout
        self._sensors = np.array(
            [places.get(*sensor) for sensor in zip(layout.sensor_ids, layout.sensors, strict=True)]
        )
        self._before = self._after = self._tables(self._velocity)
        if self._change:
            self.plant(self._change)

    def move_cluster(self) -> None:
        """Mining goes on: the oldest cluster of events ends, and a new one wakes."""
        self.clusters = np.vstack([self.clusters[1:], self._somewhere()])

    def busiest_place(self) -> tuple[float, float, float]:
        """In mine coordinates, the cluster nearest to the middle of the array."""
        distances = np.linalg.norm(self.clusters - self._sensors.mean(axis=0), axis=1)
        x, y, z = self.site.layout.grid.to_mine(self.clusters[np.argmin(distances)]).round().tolist()
        return x, y, z

    def next(self) -> Simulated:
        rng, layout = self._rng, self.site.layout
        self.time += timedelta(hours=rng.exponential(1 / self.events_per_hour))
        self._count += 1
        source = self._somewhere()
        if rng.random() < 0.8:
            source = rng.choice(self.clusters) + self.site.range / 3 * rng.standard_normal(3)
        source = np.clip(source, 0.02 * layout.grid.extent, 0.98 * layout.grid.extent)
        picked = rng.random((len(self._sensors), 2)) < _PICKED
        which = np.flatnonzero(picked)
        before, jacobian = predict(self._before.slowness, layout.grid.spacing, self._sensors, which, source)
        after = predict(self._after.slowness, layout.grid.spacing, self._sensors, which, source)[0]
        sigma, signal = self.pick_scale * layout.pick_sigma, self.growth * (after - before)
        times = before + signal + sigma * rng.standard_normal(len(which))
        times += [self.clock_errors.get(layout.sensor_ids[table // 2], 0.0) for table in which]
        times += [layout.delays.get(layout.sensor_ids[table // 2], (0.0, 0.0))[table % 2] for table in which]
        wild = rng.choice([-1, 1], len(which)) * rng.uniform(3, 30, len(which)) * sigma
        times += wild * (rng.random(len(which)) < self.dirt.mispicks)
        phases = which % 2 ^ (rng.random(len(which)) < self.dirt.mislabelled)
        if false := rng.random() < self.dirt.false_triggers:
            times = rng.uniform(0, 2 * before.max(), len(which))
        picks = [
            {
                "sensor": layout.sensor_ids[table // 2],
                "phase": "PS"[phase],
                "time": format_time(self.time + timedelta(seconds=seconds)),
            }
            for table, phase, seconds in zip(which, phases, times.tolist(), strict=True)
        ]
        event = {"id": f"{self.prefix}{self._count:06d}", "picks": picks}
        if false:
            return Simulated(event, None, 0.0)
        unseen = jacobian @ np.linalg.lstsq(jacobian, signal, rcond=None)[0]
        return Simulated(event, layout.grid.to_mine(source), float(np.sum((signal - unseen) ** 2)) / sigma**2)

    def _somewhere(self) -> Array:
        return self._low + (self._high - self._low) * self._rng.uniform(0.1, 0.9, 3)

    def _tables(self, velocity: Array) -> Tables:
        layout = self.site.layout
        solved = [solve_table(field, layout.grid.spacing, at) for at in self._sensors for field in velocity]
        return Tables.of(layout, solved, np.zeros((2, layout.lattice.size), dtype=np.float32))


def write_example_site(
    folder: Path,
    *,
    sensors: int = 30,
    seed: int = 0,
    shape: tuple[int, int, int] = (41, 23, 27),
    spacing: float = 20.0,
    std: float = 0.025,
    sigma: float = 0.001,
    extra: str = "",
) -> Path:
    """Write the site file and sensor list of a made-up mine, and return the site file's path."""
    origin, extent = np.array([2000.0, 5000.0, -1400.0]), spacing * (np.array(shape) - 1)
    places = origin + extent * np.random.default_rng([seed, sensors]).uniform(0.08, 0.92, (sensors, 3))
    rows = [f"S{number:02d},{x:.1f},{y:.1f},{z:.1f}\n" for number, (x, y, z) in enumerate(places, 1)]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sensors.csv").write_text("id,x,y,z\n" + "".join(rows))
    text = _EXAMPLE.format(origin=origin.tolist(), spacing=spacing, shape=list(shape), std=std, sigma=sigma)
    (folder / "site.toml").write_text(text + extra)
    return folder / "site.toml"
