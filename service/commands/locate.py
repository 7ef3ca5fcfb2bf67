"""`locate`: pick files to a catalogue, in the site's reference model and with no service."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

from service.parsers.reading import Rules
from service.pick_files import events_in, expanded, progress, spelling_in, tell
from stopewatch.enkf.screening import OUTLIER
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, format_time, kind_of
from stopewatch.exports import csv_lines
from stopewatch.location import MAD_TO_SIGMA
from stopewatch.observation import Observation, observe
from stopewatch.record.folder import write_whole
from stopewatch.results import rms, to_location
from stopewatch.site import load_site
from stopewatch.traveltime.rays import predict
from stopewatch.traveltime.tables import Tables


def locate(args: Namespace) -> int:
    site = load_site(args.site)
    rules, paths = Rules.of(site).spelled(spelling_in(args)), list(expanded(args.files))
    if not args.out.parent.is_dir():
        raise StopewatchError(f"--out: there is no folder {args.out.parent}")
    inputs = [*args.files, args.site, args.site.parent / site.settings.sensors, *paths]
    if args.out.exists() and any(path.exists() and path.samefile(args.out) for path in inputs):
        raise StopewatchError(f"--out: {args.out} is one of the inputs, and would be overwritten")
    if not paths:
        raise StopewatchError(f"there are no files in {', '.join(map(str, args.files))}")
    # Held as text, which is a tenth of their size as objects. A bad file is found before the long work.
    bodies = [event.model_dump_json() for path in paths for event in events_in(path, rules)]
    progress(f"solving travel times for {len(site.layout.sensor_ids)} sensors")
    tables, rows = Tables.build(site.layout, site.velocity), []
    for count, body in enumerate(bodies):
        if count % 100 == 0:
            progress(f"{count} of {len(bodies)} events")
        rows.append(_row(Event.model_validate_json(body), tables))
    write_whole(args.out, *(lines.encode() for lines in csv_lines([rows])), durable=False)
    located = sum(row["status"] == "located" for row in rows)
    tell(f"{args.out}: {located} of {len(rows)} events located")
    return 0


def _row(event: Event, tables: Tables) -> dict[str, Any]:
    observation = observe(event, tables)
    location = to_location(observation.hypocentre, tables.layout.grid)
    return _fit(observation, tables) | {
        "id": event.id,
        "status": "rejected" if observation.reason else "located",
        "reason": observation.reason,
        "location": location and asdict(location) | {"time": format_time(location.time)},
        "kind": kind_of(event),
        "magnitude": event.magnitude,
        "energy": event.energy,
    }


def _fit(observation: Observation, tables: Tables) -> dict[str, Any]:
    """The count and the residual of the picks that are not outliers."""
    rays, source, layout = observation.rays, observation.hypocentre, tables.layout
    if rays is None or source is None:
        return {}
    which = 2 * rays.sensor + rays.phase
    travel = predict(tables.slowness, layout.grid.spacing, layout.sensors, which, source.position)[0]
    misfit = np.abs(rays.observed - travel) / rays.sigma
    used = misfit <= OUTLIER * max(1.0, MAD_TO_SIGMA * float(np.median(misfit)))
    return {"picks_used": int(used.sum()), "rms": round(rms((rays.observed - travel)[used]), 7)}
