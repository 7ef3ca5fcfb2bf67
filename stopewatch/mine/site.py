"""A site: its settings, sensors, grid and reference model, read and checked."""

import os
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import psutil
from pydantic import ValidationError

from stopewatch.arrays import Floats, Indices
from stopewatch.errors import SiteError, cause_of, field_path
from stopewatch.files.text import read_text
from stopewatch.geology.reference import Domains, build_reference
from stopewatch.grid import Grid, Lattice
from stopewatch.mine.amplitude_law import Law
from stopewatch.mine.orientations import Orientation, read_orientations
from stopewatch.mine.sensors import Remarks, read_sensors
from stopewatch.mine.stated_anisotropy import by_domain, numbers_of
from stopewatch.mine.station_terms import read_terms
from stopewatch.mine.zones import Zone, make_zone
from stopewatch.settings.site_file import Settings, Thresholds


@dataclass(frozen=True)
class Excavation:
    """The box, in local metres, around a solid that was declared from `time` (seconds since 1970)."""

    time: float
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Layout:
    """What locating an event needs, which is all that a worker is ever told about the site."""

    grid: Grid
    lattice: Lattice  # The ensemble's fields are held on this coarser lattice.
    sensor_ids: list[str]
    sensors: Floats  # (sensors, 3), local metres
    pick_sigma: float
    minimum_picks: int
    delays: dict[str, tuple[float, float]] = field(default_factory=dict)  # P and S station terms, in seconds
    anisotropy: Floats = field(default_factory=lambda: np.zeros((2, 5)))  # (2, 5), as stated for P and S
    domain_anisotropy: Floats | None = None  # (domains, 2, 5), if any domain states its own
    domain_index: Indices | None = None  # In that case, this has the domain of each node of the grid.
    # Amendments add the rest. Times are seconds since 1970.
    placed: dict[str, float] = field(default_factory=dict)  # Each sensor has been in its place since then.
    retired: dict[str, float] = field(default_factory=dict)
    excavations: list[Excavation] = field(default_factory=list)


@dataclass(frozen=True, eq=False, repr=False)
class Site:
    """A mine as its site file describes it. Make one with `load_site`; only `name` is public."""

    name: str
    settings: Settings
    layout: Layout
    velocity: Floats  # (2, nx, ny, nz): reference Vp and Vs in local order, m/s
    range: float  # The range of the prior's variogram, in metres, sets the filter's other lengths.
    zones: list[Zone]
    domains: Domains
    path: Path  # This is the site file.
    workings: Path | None = None  # This DXF file is read only to be drawn.
    reference: str | None = None  # This is the id of the amendment that last replaced the reference model.
    law: Law | None = None  # This is the amplitude law, if the site file names one.
    remarks: Remarks = field(default_factory=Remarks)  # They say how the sensor list was read.
    orientations: dict[str, Orientation] = field(default_factory=dict)  # The keys are sensor ids.
    filed_velocity: Floats | None = None  # It is set once the reference is replaced; see `fixed_velocity`.
    # These nodes of the grid lie in the solids that amendments have declared.
    solid_nodes: Indices = field(default_factory=lambda: np.zeros(0, dtype=int))

    @property
    def fixed_velocity(self) -> Floats:
        """The site file's own model, with the declared solids. The test for change measures from it."""
        return self.velocity if self.filed_velocity is None else self.filed_velocity


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file and the files that it names. Raises `SiteError` with the key and the cause."""
    return read_site(Path(path), build_reference)


def read_site(path: Path, reference: Callable[[Path, Settings, Grid], tuple[Floats, Domains]]) -> Site:
    """As `load_site`, with the function that builds the reference model."""
    settings = _read_settings(path)
    grid = Grid(settings.grid.spacing, settings.grid.shape, settings.grid.origin, settings.grid.z)
    remarks = Remarks()
    names, places = read_sensors(
        path.parent / settings.sensors,
        files=settings.files,
        z=grid.z,
        geographic=settings.geographic,
        remarks=remarks,
    )
    sensors = grid.to_local(places)
    if outside := [name for name, at in zip(names, sensors, strict=True) if not grid.contains(at)]:
        raise SiteError(
            f"{path}: {len(outside)} sensor(s) lie outside the grid ({', '.join(outside[:5])}). The sensors "
            f"span {places.min(axis=0).tolist()} to {places.max(axis=0).tolist()} and the grid "
            f"{list(grid.origin)} to {(grid.origin + grid.extent).tolist()}"
            + "".join(f". In the sensor list, {note}" for note in remarks.notes)
        )
    reach = settings.prior.range or float(grid.extent.max()) / 7
    lattice = grid.covering(settings.ensemble.spacing or max(grid.spacing, reach / 4.8))
    picks = settings.picks
    delays = read_terms(path.parent / picks.station_terms, names) if picks.station_terms else {}
    layout = Layout(grid, lattice, names, sensors, picks.sigma, picks.minimum, delays)
    _check_memory(path, layout, settings.ensemble.members)
    zones = [make_zone(zone, settings.alerts, grid) for zone in settings.zones]
    for zone in zones:
        if zone.distance(np.clip(zone.low, 0, grid.extent)) > 0:
            raise SiteError(f"{path}: the zone {zone.name!r} lies outside the grid")
        _check_deadband(f"{path}: zone {zone.name!r}", zone.thresholds)
    _check_deadband(f"{path}: alerts", settings.alerts)
    workings = None if settings.workings is None else path.parent / settings.workings
    if workings and not workings.is_file():
        raise SiteError(f"{path}: workings: there is no file {workings}")
    velocity, domains = reference(path, settings, grid)
    for log in settings.logs:  # They are read only when the prior is drawn, which a restart does not do.
        if not (path.parent / log.file).is_file():
            raise SiteError(f"{path}: there is no log file {path.parent / log.file}")
    layout = replace(layout, anisotropy=numbers_of(settings.anisotropy, grid.z))
    if (stated := by_domain(settings, domains)) is not None:
        layout = replace(layout, domain_anisotropy=stated, domain_index=domains.index.reshape(grid.shape))
    law = _read_law(path, settings)
    return Site(
        settings.name,
        settings,
        layout,
        velocity,
        reach,
        zones,
        domains,
        path,
        workings,
        law=law,
        orientations=read_orientations(path, settings, dict(zip(names, places, strict=True))),
        remarks=remarks,
    )


def _read_law(path: Path, settings: Settings) -> Law | None:
    if settings.swarms.law is None:
        return None
    file = path.parent / settings.swarms.law
    try:
        law = Law.model_validate_json(read_text(file))
    except ValidationError as error:
        first = error.errors()[0]
        raise SiteError(f"{file}: {field_path(first['loc']) or 'the file'}: {cause_of(first, Law)}") from None
    if "bands" in settings.swarms.model_fields_set and law.bands != settings.swarms.bands:
        raise SiteError(f"{file} was calibrated in other bands than swarms.bands; calibrate again")
    return law


def memory_needed(layout: Layout, members: int) -> int:
    """Bytes for three generations of tables, two solvers, and the ensemble with its checkpoint."""
    return layout.grid.size * (24 * len(layout.sensor_ids) + 100) + layout.lattice.size * members * 28


def _read_settings(path: Path) -> Settings:
    try:
        return Settings.model_validate(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise SiteError(f"{path} is not valid TOML: {error}") from None
    except ValidationError as error:
        faults = [f"{field_path(e['loc'])}: {cause_of(e, Settings)}" for e in error.errors()]
        raise SiteError(f"{path}: " + "; ".join(faults)) from None


def _check_memory(path: Path, layout: Layout, members: int) -> None:
    needed, present = memory_needed(layout, members), psutil.virtual_memory().total
    if needed > present:
        raise SiteError(
            f"{path}: {layout.grid.size:,} nodes, {len(layout.sensor_ids)} sensors and {members} members "
            f"would need {needed / 1e9:,.1f} GB of memory, and this machine has {present / 1e9:.1f} GB. "
            "Raise grid.spacing or ensemble.spacing, or make the grid smaller"
        )


def _check_deadband(where: str, thresholds: Thresholds) -> None:
    if thresholds.deadband >= min(thresholds.rise.caution, thresholds.fall.caution):
        raise SiteError(f"{where}: deadband must be below the caution levels, or an alert could never clear")
