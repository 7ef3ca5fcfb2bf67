"""`locate`: pick files to a catalogue, in the site's reference model and with no service."""

from argparse import Namespace
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from service.console.named_files import check_output, events_in_all, files_in, progress, spelling_in, tell
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, format_time, kind_of
from stopewatch.exports.tables import csv_lines
from stopewatch.grid import Grid
from stopewatch.location.density_report import describe, hyp_block
from stopewatch.location.observation import OUTSIDE_GRID, Hypocentre, Observation, observe
from stopewatch.location.octree import Density, Options, locate_fully
from stopewatch.location.robust import MAD_TO_SIGMA, OUTLIER
from stopewatch.mine.site import load_site
from stopewatch.readers.rules import Rules
from stopewatch.record.folder import write_whole
from stopewatch.results import rms, to_location
from stopewatch.traveltime.tables import Tables

_FULL_COLUMNS = (
    *(f"expected_{axis}" for axis in "xyz"),
    *(f"{axis}_{confidence}" for confidence in (68, 90) for axis in ("major", "middle", "minor")),
    "volume",
    "flags",
)


def locate(args: Namespace) -> int:
    as_hyp, release = args.out.suffix.lower() == ".hyp", version("stopewatch")
    if as_hyp and args.method != "octree":
        raise StopewatchError("--out: a .hyp file needs --method octree")
    site = load_site(args.site)
    rules, paths = Rules.of(site).spelled(spelling_in(args)), files_in(args.files)
    check_output("out", args.out, [*args.files, args.site, args.site.parent / site.settings.sensors, *paths])
    for note in site.remarks.notes:
        tell(f"{site.settings.sensors}: {note}")
    # Held as text, which is a tenth of their size as objects. A bad file is found before the long work.
    bodies = [event.model_dump_json() for event in events_in_all(paths, rules)]
    progress(f"solving travel times for {len(site.layout.sensor_ids)} sensors")
    tables, rows, blocks = Tables.build(site.layout, site.velocity), [], []
    options = Options(**site.settings.location.model_dump())
    for count, body in enumerate(bodies):
        if count % 100 == 0:
            progress(f"{count} of {len(bodies)} events")
        event = Event.model_validate_json(body)
        if args.method == "quick" or event.source:
            observation = observe(event, tables)
            rows.append(_fit(observation, tables) | catalogue_row(event, observation, site.layout.grid))
            continue
        found = locate_fully(event, tables, options)
        rows.append(_full_row(event, found, site.layout.grid))
        if as_hyp and isinstance(found, Density):
            blocks.append(hyp_block(event, found, site.layout, release))
    lines = blocks if as_hyp else csv_lines([rows], _FULL_COLUMNS if args.method == "octree" else ())
    write_whole(args.out, *(line.encode() for line in lines), durable=False)
    located = sum(row["status"] == "located" for row in rows)
    tell(f"{args.out}: {located} of {len(rows)} events located")
    if as_hyp and len(blocks) < len(rows):
        tell(f"{len(rows) - len(blocks)} surveyed blasts or events with too few picks are not in the file")
    return 0


def catalogue_row(event: Event, observation: Observation, grid: Grid) -> dict[str, Any]:
    location = to_location(observation.hypocentre, grid)
    return {
        "id": event.id,
        "status": "rejected" if observation.reason else "located",
        "reason": observation.reason,
        "location": location and asdict(location) | {"time": format_time(location.time)},
        "kind": kind_of(event),
        "method": "picks",
        "magnitude": event.magnitude,
        "energy": event.energy,
    }


def _full_row(event: Event, found: Density | str, grid: Grid) -> dict[str, Any]:
    if isinstance(found, str):
        return catalogue_row(event, Observation(event.id, [], found), grid)
    reason = "the picks do not fit one source" if "poor_fit" in found.flags else None
    reason = OUTSIDE_GRID if found.outside else reason
    source, facts = (
        Hypocentre(found.best, found.time, found.best_covariance, found.flags),
        describe(found, grid),
    )
    lengths = [round(length, 3) for shape in facts["ellipsoids"] for length in shape["half_lengths"]]
    cells = [*facts["expectation"], *lengths, round(found.volume, 3), " ".join(found.flags)]
    used = np.abs(found.residual) <= OUTLIER * found.sigma
    fit = {"picks_used": int(used.sum()), "rms": round(rms(found.residual[used]), 7) if used.any() else None}
    row = catalogue_row(event, Observation(event.id, [], reason, source), grid)
    return row | fit | dict(zip(_FULL_COLUMNS, cells, strict=True))


def _fit(observation: Observation, tables: Tables) -> dict[str, Any]:
    """The count and the residual of the picks that are not outliers."""
    rays, source = observation.rays, observation.hypocentre
    if rays is None or source is None:
        return {}
    travel = tables.predict(rays.table, source.position)[0]
    misfit = np.abs(rays.observed - travel) / rays.sigma
    used = misfit <= OUTLIER * max(1.0, MAD_TO_SIGMA * float(np.median(misfit)))
    return {"picks_used": int(used.sum()), "rms": round(rms((rays.observed - travel)[used]), 7)}
