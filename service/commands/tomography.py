"""`tomography`: a starting model from the events, from pick files or from a window of a service's record."""

import json
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from scipy import ndimage

from service.commands.locate import catalogue_row
from service.console.history import tell_of_deleted
from service.console.named_files import events_in, expanded, moment, spelling_in, tell
from stopewatch.arrays import Floats, Mask
from stopewatch.errors import StopewatchError
from stopewatch.events import Event
from stopewatch.exports import surfaces
from stopewatch.exports.tables import csv_lines
from stopewatch.figures.tomogram import plot_sections, plot_trade_off
from stopewatch.mine.site import Site, load_site
from stopewatch.mine.station_terms import read_terms, write_terms
from stopewatch.readers.rules import Rules
from stopewatch.record import amendments
from stopewatch.record.events import with_picks
from stopewatch.record.folder import DataFolder
from stopewatch.tomography import findings
from stopewatch.tomography.caves import nodes_within
from stopewatch.tomography.forward import total_delays
from stopewatch.tomography.inversion import Tomogram, invert

_COVERED = 5  # A node that fewer rays pass is drawn as unknown.
_GREEN, _RED = 3, 1  # These are AutoCAD's colour numbers.


@dataclass(frozen=True)
class _Earlier:
    """The result that `--against` names. Fields are in the mine's order."""

    vp: Floats
    void: Mask
    coverage: Floats
    error: Floats  # NaN if that result states none
    caves: list[dict[str, Any]] | None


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
    tomogram = invert(site, events, args.iterations, args.spacing, tell, find_caves=not args.no_caves)
    _write(args.out, site, events, tomogram, earlier)
    _write_findings(args.out, tomogram, earlier)
    return 0


def _from_files(args: Namespace) -> tuple[Site, list[Event]]:
    site = load_site(args.site)
    rules = Rules.of(site).spelled(spelling_in(args))
    return site, [event for path in expanded(args.files) for event in events_in(path, rules)]


def _from_record(args: Namespace) -> tuple[Site, list[Event]]:
    start, end = (when.timestamp() if when else None for when in (moment(args, "start"), moment(args, "end")))
    with DataFolder(args.data).reading() as db:
        tell_of_deleted(db, start, end)
        events, version = with_picks(db, start, end)
        return amendments.site_at(db, load_site(args.site), version), events


def _start_from(folder: Path, site: Site) -> tuple[Site, _Earlier]:
    """The site with an earlier result's rock as its reference, so that only what new picks demand differs.

    The caves are found afresh, since they may have grown or been filled.
    """
    grid, rock, summary = site.layout.grid, folder / "rock.npz", folder / "summary.json"
    try:
        with (
            np.load(folder / "model.npz") as model,
            np.load(rock if rock.exists() else folder / "model.npz") as start,
            np.load(folder / "resolution.npz") as resolution,
        ):
            velocity = np.stack([grid.turn_field(start[name]) for name in ("vp", "vs")])
            earlier = _Earlier(
                vp=model["vp"],
                void=model.get("void", False),
                coverage=resolution["coverage"],
                error=resolution.get("error", np.nan),
                caves=json.loads(summary.read_bytes())["caves"] if summary.exists() else None,
            )
    except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
        raise StopewatchError(f"--against: {folder} is not a whole result of tomography: {error}") from None
    if velocity.shape != site.velocity.shape:
        raise StopewatchError(
            f"--against: {folder} is on a grid of {velocity.shape[1:]}, and the site {grid.shape}"
        )
    if np.isnan(earlier.error).all():
        tell(f"{folder} states no error, so no change can be judged; run tomography on that period again")
    layout = replace(site.layout, delays=read_terms(folder / "station-terms.csv", site.layout.sensor_ids))
    return replace(site, velocity=velocity, layout=layout), earlier


def _write(out: Path, site: Site, events: list[Event], tomogram: Tomogram, earlier: _Earlier | None) -> None:
    grid, lattice = site.layout.grid, tomogram.layout.lattice
    rows = [
        catalogue_row(event, found, grid) for event, found in zip(events, tomogram.observations, strict=True)
    ]
    (out / "events.csv").write_bytes("".join(csv_lines([rows])).encode())
    vp, vs = map(grid.turn_field, tomogram.velocity.astype(np.float32))
    domain = grid.turn_field(np.array(site.domains.names)[site.domains.index])
    void = np.zeros(grid.shape, dtype=bool)
    void.flat[nodes_within(tomogram.caves, grid)] = True
    void, error = grid.turn_field(void), grid.turn_field(tomogram.error.astype(np.float32))
    np.savez_compressed(out / "model.npz", vp=vp, vs=vs, domain=domain, void=void)
    rock_vp, rock_vs = map(grid.turn_field, tomogram.rock.astype(np.float32))
    np.savez_compressed(out / "rock.npz", vp=rock_vp, vs=rock_vs)
    write_terms(out / "station-terms.csv", total_delays(site.layout, tomogram.delays))
    coverage, pattern, recovered = (
        grid.turn_field(lattice.resample(field.astype(np.float32), grid))
        for field in (tomogram.coverage, *tomogram.checkerboard)
    )
    np.savez_compressed(
        out / "resolution.npz", coverage=coverage, checkerboard=pattern, recovered=recovered, error=error
    )

    covered, change = coverage >= _COVERED, vp / grid.turn_field(site.velocity[0]) - 1
    panels = {"Vp, m/s": (np.where(covered | void, vp, np.nan), "viridis")}
    if earlier is not None:
        # No ray enters a cave, and yet it is known.
        seen = (covered | void) & ((earlier.coverage >= _COVERED) | earlier.void)
        found = findings.difference(vp, error, earlier.vp, earlier.error, seen)
        np.savez_compressed(out / "difference.npz", **asdict(found))
        change = np.where(np.isnan(found.error), found.change, found.change * found.significant)
        panels[
            "Change of Vp beyond its error, %" if np.isfinite(earlier.error).any() else "Change of Vp, %"
        ] = 100 * change, "RdBu"
        if np.isfinite(found.error).any():
            tell(
                f"Vp has changed beyond its error at {found.significant.sum()} of the "
                f"{seen.sum()} nodes that both periods see"
            )
    panels |= {"Rays, log10": (np.log10(np.where(coverage >= 1, coverage, np.nan)), "cividis")}
    panels |= {"Checkerboard, %": (100 * pattern, "RdBu"), "Recovered, %": (100 * recovered, "RdBu")}
    strongest = (
        ndimage.gaussian_filter(np.abs(np.nan_to_num(change - np.nanmedian(change))) * (covered | void), 2.0)
        if np.isfinite(change).any()
        else coverage
    )
    plot_sections(
        grid, panels, np.array(np.unravel_index(np.argmax(strongest), grid.shape)), out / "model.png", void
    )
    plot_trade_off(tomogram, out / "trade-off.png")
    likeness = np.corrcoef(pattern[covered], recovered[covered])[0, 1] if covered.sum() > 1 else 0.0
    tell(
        f"{out}: misfit {tomogram.misfits[0] * 1e3:.3f} ms before and "
        f"{tomogram.misfits[-1] * 1e3:.3f} ms after; "
        f"rays cover {covered.mean():.0%} of the grid, where a checkerboard correlates by {likeness:.2f}"
    )


def _write_findings(out: Path, tomogram: Tomogram, earlier: _Earlier | None) -> None:
    grid = tomogram.layout.grid
    caves = [
        findings.describe_cave(cave, grid, earlier.caves if earlier else None) for cave in tomogram.caves
    ]
    fabrics = {phase: findings.describe_fabric(fabric) for phase, fabric in tomogram.fabrics.items()}
    (out / "summary.json").write_text(json.dumps({"caves": caves, "anisotropy": fabrics}, indent=1))
    for stale in ["cave.stl", "cave.dxf"] + ["difference.npz"] * (earlier is None):
        (out / stale).unlink(missing_ok=True)
    if caves:
        triangles, held = findings.triangles_of(tomogram.caves, grid)
        (out / "cave.stl").write_bytes(surfaces.stl(triangles))
        layers = {"CONSTRAINED": (triangles[held], _GREEN), "UNCONSTRAINED": (triangles[~held], _RED)}
        (out / "cave.dxf").write_bytes(surfaces.dxf(layers))
    for phase, own in fabrics.items():
        tell(
            f"{phase} anisotropy {own['strength']:.1%} ± {own['strength_std']:.1%}, slowest at azimuth "
            f"{own['azimuth']:.0f} and dip {own['dip']:.0f}, ± {own['axis_std_degrees']:.0f} degrees"
        )
    for cave in caves:
        tell(
            f"a cave of {cave['volume']:,} ± {cave['volume_error']:,} m³, its back at z = "
            f"{cave['back'][2]:g} "
            f"± {cave['back_error']:g} m" + ", where no ray holds it" * (not cave["back_constrained"])
        )
        if (growth := cave.get("growth")) and growth["rise"] is not None:
            tell(
                f"it has grown by {growth['volume']:,} ± {growth['volume_error']:,} m³, and "
                f"its back has risen "
                f"by {growth['rise']:g} ± {growth['rise_error']:g} m"
            )
