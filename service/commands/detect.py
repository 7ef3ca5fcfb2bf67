"""`detect`: waveforms to detections, with picks and places where they can be had, and no service."""

from argparse import Namespace
from typing import Any

import numpy as np

from service.console.named_files import check_output, expanded, progress, spelling_in, tell
from service.console.waveform_files import in_parallel, open_archive, read_catalogue
from stopewatch.errors import StopewatchError
from stopewatch.events import format_time
from stopewatch.exports.tables import csv_text
from stopewatch.grid import Array
from stopewatch.mine.site import Site, load_site
from stopewatch.readers.rules import Rules
from stopewatch.record.folder import write_whole
from stopewatch.settings.waveforms import MARGIN, MINUTE
from stopewatch.swarms.attenuation import Amplitudes, calibrate
from stopewatch.swarms.scan import Detection, placed, scan
from stopewatch.waveforms.archive import Archive
from stopewatch.waveforms.network import Network

_COLUMNS = (
    "start",
    "end",
    "id",
    "strength",
    "sensors",
    "sub_events",
    "picked",
    "x",
    "y",
    "z",
    "error",
    "reason",
)


def detect(args: Namespace) -> int:
    site = load_site(args.site)
    if args.law and not args.known:
        raise StopewatchError("--law writes what --known calibrates; to use a law, name it as swarms.law")
    inputs = [args.site, args.site.parent / site.settings.sensors, *expanded(args.files)]
    for flag in ("out", "law", "picks"):
        if path := getattr(args, flag):
            check_output(flag, path, inputs + [args.known] * bool(args.known))
    known = args.known and read_catalogue(args.known, Rules.of(site).spelled(spelling_in(args)))
    archive = open_archive(args, site, site.settings.swarms.lowest_rate, "lengthen swarms.frame")
    if len({span.sensor for span in archive.spans}) < min(2, site.settings.swarms.sensors):
        raise StopewatchError("the files hold one sensor, and two must agree; or set swarms.sensors = 1")
    network = Network.of(site, 0, 0)
    found = scan_all(archive, site, network)
    if known:
        law = calibrate(matched(found, *known, network), network)
        found = [placed(detection, law, network) for detection in found]
        tell(
            f"from {law.events} events: spreading {law.spreading:.2f}, and Q {law.q:.0f} at "
            f"{law.frequency:.0f} Hz with an exponent of {law.q_exponent:.2f}"
        )
        if args.law:
            write_whole(args.law, law.model_dump_json(indent=1).encode(), durable=False)
    picked = [detection.picked + "\n" for detection in found if detection.picked]
    if args.picks:
        write_whole(args.picks, "".join(picked).encode(), durable=False)
    write_whole(args.out, csv_text([_COLUMNS, *(_row(each, site) for each in found)]).encode(), durable=False)
    located = sum(detection.hypocentre is not None for detection in found)
    tell(f"{args.out}: {len(found)} detection(s), {len(picked)} with picks, {located} placed by amplitudes")
    return 0


def scan_all(archive: Archive, site: Site, network: Network) -> list[Detection]:
    found: list[Detection] = []
    cuts = (archive.cut(at - MARGIN, MINUTE + 2 * MARGIN, network.sensors) for at in archive.periods(MINUTE))
    for fresh in in_parallel(lambda cut: scan(cut, network, site.settings.swarms, site.law), cuts):
        last = found[-10:]
        found += [each for each in fresh if not any(each.repeats(x.start, x.peak, x.end) for x in last)]
        progress(f"{len(found)} detections")
    return sorted(found, key=lambda detection: detection.start)


def matched(
    found: list[Detection], times: Array, places: Array, network: Network
) -> list[tuple[Array, Amplitudes]]:
    """The detections that hold the first arrivals of just one known event."""
    places = network.grid.to_local(places)
    arrivals = (
        times + np.median(np.linalg.norm(places[:, None] - network.places, axis=-1), axis=1) / network.vp
    )
    inside = [np.flatnonzero((arrivals >= each.start) & (arrivals < each.end)) for each in found]
    return [
        (places[own[0]], each.amplitudes) for each, own in zip(found, inside, strict=True) if len(own) == 1
    ]


def _row(detection: Detection, site: Site) -> list[Any]:
    place: list[Any] = [None] * 4
    if source := detection.hypocentre:
        place = np.round(
            [*site.layout.grid.to_mine(source.position), np.trace(source.covariance) ** 0.5], 1
        ).tolist()
    counts = detection.strength, detection.sensors, detection.sub_events, int(bool(detection.picked))
    return [
        format_time(detection.start),
        format_time(detection.end),
        detection.id,
        *counts,
        *place,
        detection.reason,
    ]
