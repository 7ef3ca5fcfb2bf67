"""`detect`: waveforms to detections, with picks and places where they can be had, and no service."""

from argparse import Namespace
from typing import Any

import numpy as np

from service.console.named_files import check_output, expanded, progress, spelling_in, tell
from service.console.waveform_files import in_parallel, open_archive, read_catalogue
from stopewatch.arrays import Floats
from stopewatch.errors import StopewatchError
from stopewatch.events import format_time
from stopewatch.exports.tables import csv_text
from stopewatch.mine.orientations import orientations_csv
from stopewatch.mine.site import Site, load_site
from stopewatch.readers.rules import Rules
from stopewatch.record.folder import write_whole
from stopewatch.settings.waveforms import MARGIN, MINUTE
from stopewatch.swarms.bands import with_bands
from stopewatch.swarms.known import Known, law_from, orientations_from
from stopewatch.swarms.magnitudes import frequency_magnitude
from stopewatch.swarms.scan import Detection, live_sensors, scan, with_amplitude_location, with_directions
from stopewatch.waveforms.archive import Archive, Cut
from stopewatch.waveforms.network import Network
from stopewatch.waveforms.spans import fastest_rates, named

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
    "magnitude",
    "why_unpicked",
)


def detect(args: Namespace) -> int:
    site = load_site(args.site)
    for flag in ("law", "orientations"):
        if getattr(args, flag) and not args.known:
            raise StopewatchError(
                f"--{flag} writes what --known calibrates; to use one, name it as swarms.{flag}"
            )
    if args.plot and args.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise StopewatchError("--plot: its ending chooses the format, and must be .png, .pdf or .svg")
    inputs = [args.site, args.site.parent / site.settings.sensors, *expanded(args.files)]
    for flag in ("out", "law", "picks", "orientations", "plot"):
        if path := getattr(args, flag):
            check_output(flag, path, inputs + [args.known] * bool(args.known))
    known = args.known and read_catalogue(args.known, Rules.of(site).spelled(spelling_in(args)))
    archive = open_archive(args, site, site.settings.swarms.lowest_rate, "lengthen swarms.frame")
    if len({span.sensor for span in archive.spans}) < min(2, site.settings.swarms.sensors):
        raise StopewatchError("the files hold one sensor, and two must agree; or set swarms.sensors = 1")
    network = Network.of(site, 0, 0)
    live: dict[int, set[str]] = {}
    found = scan_all(archive, site, network, live)
    for note in archive.notes():
        tell(note)
    orientations = site.orientations
    if known:
        teachers = matched(found, *known, network)
        law, fitted = law_from(teachers, network), orientations_from(teachers, site)
        orientations = fitted | orientations
        found = [with_amplitude_location(detection, law, network) for detection in found]
        absorption = f"Q {law.q:.0f} at {law.frequency:.0f} Hz with an exponent of {law.q_exponent:.2f}"
        if not law.q_fitted:
            absorption = (
                "Q is not fitted: the amplitudes show no absorption, and the spreading stands for both"
            )
        tell(f"from {law.events} events: spreading {law.spreading:.2f}, and {absorption}")
        if args.law:
            write_whole(args.law, law.model_dump_json(indent=1).encode(), durable=False)
        if not law.magnitude:
            tell("no magnitudes: they need ten known events with a value in the column magnitude")
        if loose := {name for each in found for name in each.motions} - orientations.keys():
            tell(f"the known events do not fix the orientation of {', '.join(sorted(loose))}")
        if args.orientations:
            write_whole(args.orientations, orientations_csv(orientations).encode(), durable=False)
    found = [with_directions(detection, orientations) for detection in found]
    picked = [detection.picked + "\n" for detection in found if detection.picked]
    if args.picks:
        write_whole(args.picks, "".join(picked).encode(), durable=False)
    write_whole(args.out, csv_text([_COLUMNS, *(_row(each, site) for each in found)]).encode(), durable=False)
    located = sum(detection.hypocentre is not None for detection in found)
    tell(
        f"{args.out}: {len(found)} detection(s), {len(picked)} with picks, {located} placed by amplitudes; "
        f"{_coverage(live, network)}"
    )
    if len(picked) < len(found):
        tell("the column why_unpicked says why a detection has no picks")
    if blind := [minute for minute, own in live.items() if len(own) < min(2, site.settings.swarms.sensors)]:
        tell(
            f"nothing could be detected in {len(blind)} of {len(live)} minute(s), the first at "
            f"{format_time(blind[0])[:16]}: too few sensors were live, or their records are too short"
        )
    sizes = frequency_magnitude(np.array([each.magnitude for each in found if each.magnitude is not None]))
    if sizes.b is not None:
        tell(f"b is {sizes.b:.2f} ± {sizes.b_error:.2f}, from magnitude {sizes.completeness:g} up")
    if args.plot:
        from stopewatch.figures.magnitudes import plot_frequency_magnitude

        plot_frequency_magnitude(sizes, args.plot)
    return 0


def _coverage(live: dict[int, set[str]], network: Network) -> str:
    ever, fewest = set[str]().union(*live.values()), min(map(len, live.values()))
    text = f"{len(ever)} of {len(network.sensors)} sensors were live"
    text += f" (not {named(silent)})" if (silent := set(network.sensors) - ever) else ""
    return text + f", and {fewest} in the worst minute" * (fewest < len(ever))


def scan_all(
    archive: Archive, site: Site, network: Network, live: dict[int, set[str]] | None = None
) -> list[Detection]:
    """Every detection, in order. `live` is given the live sensors of each minute, by its start."""
    found: list[Detection] = []
    rates = list(fastest_rates(archive.spans).values())
    settings = with_bands(site.settings.swarms, site.law.bands if site.law else None, network, rates)

    def search(cut: Cut) -> tuple[int, set[str], list[Detection]]:
        return cut.start + MARGIN, live_sensors(cut, settings), scan(cut, network, settings, site.law)

    cuts = (
        archive.cut(
            at - MARGIN, MINUTE + 2 * MARGIN, network.sensors, three_components=settings.three_components
        )
        for at in archive.periods(MINUTE)
    )
    for minute, sensors, fresh in in_parallel(search, cuts):
        if live is not None:
            live[minute] = sensors
        last = found[-10:]
        found += [each for each in fresh if not any(each.repeats(x.start, x.peak, x.end) for x in last)]
        progress(f"{len(found)} detections")
    return sorted(found, key=lambda detection: detection.start)


def matched(
    found: list[Detection], times: Floats, places: Floats, magnitudes: Floats, network: Network
) -> list[Known]:
    """The detections that hold the first arrivals of just one known event."""
    places = network.grid.to_local(places)
    arrivals = (
        times + np.median(np.linalg.norm(places[:, None] - network.places, axis=-1), axis=1) / network.vp
    )
    inside = [np.flatnonzero((arrivals >= each.start) & (arrivals < each.end)) for each in found]
    return [
        Known(
            place=places[own[0]],
            magnitude=float(magnitudes[own[0]]) if abs(magnitudes[own[0]]) <= 10 else None,
            amplitudes=each.amplitudes,
            motions=each.motions,
        )
        for each, own in zip(found, inside, strict=True)
        if len(own) == 1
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
        detection.magnitude,
        detection.why_unpicked,
    ]
