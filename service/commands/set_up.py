"""`init`, `check` and `calibrate`: from a sensor list to a site file that can be trusted."""

import json
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from service.logs import printable
from stopewatch.errors import StopewatchError
from stopewatch.geostatistics.prior import FEWEST, Geology, study
from stopewatch.mine.sensors import read_sensors
from stopewatch.mine.site import Site, load_site, memory_needed
from stopewatch.mine.station_terms import write_terms
from stopewatch.settings.template import site_text


def init(args: Namespace) -> int:
    if args.out.exists():
        raise StopewatchError(f"{args.out} exists; name another with --out")
    places, home = read_sensors(args.sensors, z=args.z)[1], args.out.parent.resolve()
    name = (home.name or "mine") if args.out.stem == "site" else args.out.stem
    sensors = Path(os.path.relpath(args.sensors.resolve(), home)).as_posix()
    speeds = args.vp, args.vs or args.vp / 1.73
    text = site_text(args.out.name, name, sensors, places, speeds, args.z, args.spacing)
    home.mkdir(parents=True, exist_ok=True)
    args.out.write_text(text, encoding="utf-8")
    try:
        site = load_site(args.out)
    except StopewatchError:
        args.out.unlink()
        raise
    _say(f"Wrote {args.out}.", *_summary(site), *_warnings(site))
    return 0


def check(args: Namespace) -> int:
    if args.plot and args.plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise StopewatchError("--plot must name a .png, .svg or .pdf file")
    site = load_site(args.site)
    geology = study(site)
    _say(*_summary(site), *_rock(site, geology), *_warnings(site))
    if args.plot:
        from stopewatch.figures.site import plot_site

        plot_site(site, geology, args.plot)
        _say(f"Wrote {args.plot}.")
    return 0


def _say(*lines: str) -> None:
    print("\n".join(map(printable, lines)))


def _summary(site: Site) -> Iterator[str]:
    layout, grid, members = site.layout, site.layout.grid, site.settings.ensemble.members
    spans = " by ".join(f"{side:.0f}" for side in np.ptp(layout.sensors, axis=0))
    yield f"sensors   {len(layout.sensors)}, over {spans} m"
    yield (
        f"grid      {' by '.join(map(str, grid.shape))} nodes, {grid.spacing:g} m apart, from "
        f"{list(grid.origin)} to {(grid.origin + grid.extent).round(6).tolist()}, z {grid.z}"
    )
    vp, vs = (
        " to ".join(dict.fromkeys(f"{v:.0f}" for v in (each.min(), each.max()))) for each in site.velocity
    )
    yield f"velocity  Vp {vp} m/s, Vs {vs} m/s"
    lattice = layout.lattice
    yield f"ensemble  {members} members on {lattice.size:,} nodes, {lattice.spacing:.4g} m apart"
    yield f"memory    arrays need up to {memory_needed(layout, members) / 1e9:.2f} GB"
    for zone in site.zones:
        yield f"zone      {zone.name}"


def _rock(site: Site, geology: Geology) -> Iterator[str]:
    if mined := int(site.domains.mined.sum()):
        yield f"solids    voids and fill: {mined:,} nodes, {mined * site.layout.grid.spacing**3:,.0f} m3"
    for settings, log, used in zip(site.settings.logs, geology.logs, geology.used, strict=True):
        yield (
            f"log       {settings.file}: {len(log.vp):,} samples, median {np.median(log.vp):.0f} m/s, "
            f"{used:,} of them used; {log.missing:,} null or not physical"
        )
    for domain in geology.domains:
        share, logged = len(domain.nodes) / site.layout.lattice.size, len(domain.logged)
        few = " (too few to fit)" * (0 < logged < FEWEST)
        yield (
            f"domain    {domain.name}: {share:.1%} of the grid, {logged} logged nodes{few}, "
            f"spread {domain.histogram.std:.1%}, {domain.variogram}"
        )


def _warnings(site: Site) -> Iterator[str]:
    layout, grid = site.layout, site.layout.grid
    sides = np.linalg.svd(layout.sensors - layout.sensors.mean(axis=0), compute_uv=False)
    if len(sides) < 3 or sides[2] < 0.05 * sides[0]:
        yield "warning   the sensors lie nearly in one plane, so locations across it will be poor"
    if sides[0] / np.sqrt(len(layout.sensors)) < 5:
        yield "warning   the array is very small; its coordinates must be in metres"
    gaps = np.linalg.norm(layout.sensors[:, None] - layout.sensors, axis=-1)
    for first, second in np.argwhere(np.triu(gaps < 0.01, 1))[:10]:
        yield f"warning   {layout.sensor_ids[first]} and {layout.sensor_ids[second]} are in one place"
    for sensor in np.flatnonzero(site.domains.mined[*grid.nearest(layout.sensors).T]):
        yield f"warning   the node nearest to the sensor {layout.sensor_ids[sensor]} is in a void or fill"


def calibrate(args: Namespace) -> int:
    from service.console.named_files import events_in, expanded, spelling_in
    from stopewatch.readers.rules import Rules
    from stopewatch.tomography import calibration

    site = load_site(args.site)
    rules = Rules.of(site).spelled(spelling_in(args))
    events = [event for path in expanded(args.files) for event in events_in(path, rules)]
    found = calibration.calibrate(site, events)
    _say(f"{found.blasts} blasts with {found.picks} picks, of which {found.outliers} are outliers.")
    if found.unknown_sensors:
        _say(f"Picks of unknown sensors were left out: {', '.join(found.unknown_sensors[:20])}.")
    _say(f"Residuals go from {found.rms_before * 1e3:.2f} ms to {found.rms * 1e3:.2f} ms.")
    stated, factors = site.settings.velocity, [factor[0] if factor else 1.0 for factor in found.factors]
    for name, field, factor in zip(("Vp", "Vs"), site.velocity, found.factors, strict=True):
        speed = float(np.median(field))
        fitted = factor and f"{speed * factor[0]:.0f} ± {speed * factor[1]:.0f} m/s, from {speed:.0f}"
        _say(f"{name}: {fitted or 'not fixed by these picks, and left as it is'}.")
    _say("", "For the site file:", "", "[velocity]")
    if stated.vp and stated.vs and "scale" not in stated.model_fields_set:
        _say(f"vp = {stated.vp * factors[0]:.1f}", f"vs = {stated.vs * factors[1]:.1f}")
    else:
        _say(f"scale = {np.multiply(stated.scale, factors).round(4).tolist()}")
    if args.out:
        write_terms(args.out, found.terms)
        relative = Path(os.path.relpath(args.out.resolve(), args.site.parent.resolve())).as_posix()
        _say("", "[picks]", f"station_terms = {json.dumps(relative, ensure_ascii=False)}")
    return 0
