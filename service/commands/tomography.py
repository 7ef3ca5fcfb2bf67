"""`tomography`: a starting model from the events, from pick files or from a window of a service's record."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from service.commands.locate import catalogue_row
from service.console.named_files import events_in, expanded, moment, spelling_in, tell
from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.exports.tables import csv_lines
from stopewatch.figures.tomogram import plot_sections, plot_trade_off
from stopewatch.grid import Array
from stopewatch.mine.site import Site, load_site
from stopewatch.mine.station_terms import read_terms, write_terms
from stopewatch.readers.rules import Rules
from stopewatch.record import amendments
from stopewatch.record.events import with_picks
from stopewatch.record.folder import DataFolder
from stopewatch.tomography.inversion import Tomogram, invert, total_delays

_COVERED = 5  # rays past a node, below which it is drawn as unknown


def tomography(args: Namespace) -> int:
    if bool(args.files) == bool(args.data):
        raise StopewatchError("give either pick files or --data")
    if not args.data and (args.start or args.end):
        raise StopewatchError("--start and --end go only with --data")
    site, events = _from_record(args) if args.data else _from_files(args)
    in_use = site.settings.velocity.model and (site.path.parent / site.settings.velocity.model).resolve()
    if (args.out / "model.npz").resolve() in (
        in_use,
        args.against and (args.against / "model.npz").resolve(),
    ):
        raise StopewatchError(f"--out: {args.out} holds the model that this run starts from; name another")
    earlier = None
    if args.against:
        site, earlier = _start_from(args.against, site)
    args.out.mkdir(parents=True, exist_ok=True)
    tell(f"{len(events)} events")
    _write(args.out, site, events, invert(site, events, args.iterations, args.spacing, tell), earlier)
    return 0


def _from_files(args: Namespace) -> tuple[Site, list[Event]]:
    site = load_site(args.site)
    rules = Rules.of(site).spelled(spelling_in(args))
    return site, [event for path in expanded(args.files) for event in events_in(path, rules)]


def _from_record(args: Namespace) -> tuple[Site, list[Event]]:
    start, end = (when.timestamp() if when else None for when in (moment(args, "start"), moment(args, "end")))
    with DataFolder(args.data).reading() as db:
        events, version = with_picks(db, start, end)
        return amendments.site_at(db, load_site(args.site), version), events


def _start_from(folder: Path, site: Site) -> tuple[Site, Array]:
    """The site with an earlier result as its reference, so that only what new picks demand will differ."""
    grid = site.layout.grid
    with np.load(folder / "model.npz") as model, np.load(folder / "resolution.npz") as resolution:
        velocity, coverage = (
            np.stack([grid.turn_field(model[name]) for name in ("vp", "vs")]),
            resolution["coverage"],
        )
    if velocity.shape != site.velocity.shape:
        raise StopewatchError(
            f"--against: {folder} is on a grid of {velocity.shape[1:]}, and the site {grid.shape}"
        )
    layout = replace(site.layout, delays=read_terms(folder / "station-terms.csv", site.layout.sensor_ids))
    return replace(site, velocity=velocity, layout=layout), coverage


def _write(out: Path, site: Site, events: list[Event], tomogram: Tomogram, earlier: Array | None) -> None:
    grid, lattice = site.layout.grid, tomogram.layout.lattice
    rows = [
        catalogue_row(event, found, grid) for event, found in zip(events, tomogram.observations, strict=True)
    ]
    (out / "events.csv").write_bytes("".join(csv_lines([rows])).encode())
    vp, vs = map(grid.turn_field, tomogram.velocity.astype(np.float32))
    domain = grid.turn_field(np.array(site.domains.names)[site.domains.index])
    np.savez_compressed(out / "model.npz", vp=vp, vs=vs, domain=domain)
    write_terms(out / "station-terms.csv", total_delays(site.layout, tomogram.delays))
    coverage, pattern, recovered = (
        grid.turn_field(lattice.resample(field.astype(np.float32), grid))
        for field in (tomogram.coverage, *tomogram.checkerboard)
    )
    np.savez_compressed(out / "resolution.npz", coverage=coverage, checkerboard=pattern, recovered=recovered)

    covered, change = coverage >= _COVERED, vp / grid.turn_field(site.velocity[0]) - 1
    if earlier is not None:
        covered &= earlier >= _COVERED
    change = np.where(covered, change, np.nan)
    panels = {"Vp, m/s": (np.where(covered, vp, np.nan), "viridis")}
    if earlier is not None:
        np.savez_compressed(out / "difference.npz", change=change)
        panels["Change of Vp, %"] = 100 * change, "RdBu"
    panels |= {"Rays, log10": (np.log10(np.where(coverage >= 1, coverage, np.nan)), "cividis")}
    panels |= {"Checkerboard, %": (100 * pattern, "RdBu"), "Recovered, %": (100 * recovered, "RdBu")}
    strongest = np.abs(np.nan_to_num(change - np.median(change[covered]))) if covered.any() else coverage
    plot_sections(
        grid, panels, np.array(np.unravel_index(np.argmax(strongest), grid.shape)), out / "model.png"
    )
    plot_trade_off(tomogram, out / "trade-off.png")
    likeness = np.corrcoef(pattern[covered], recovered[covered])[0, 1] if covered.sum() > 1 else 0.0
    tell(
        f"{out}: misfit {tomogram.misfits[0] * 1e3:.3f} ms before and "
        f"{tomogram.misfits[-1] * 1e3:.3f} ms after; "
        f"rays cover {covered.mean():.0%} of the grid, where a checkerboard correlates by {likeness:.2f}"
    )
