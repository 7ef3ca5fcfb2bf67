"""`noise`: waveforms to hourly velocity change, with no service. A later run adds to the same folder."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any, get_args

import numpy as np

from service.console.named_files import moment, progress, spelling_in, tell
from service.console.waveform_files import in_parallel, open_archive, read_catalogue
from stopewatch.arrays import Floats
from stopewatch.errors import StopewatchError
from stopewatch.events import format_time
from stopewatch.exports import grids
from stopewatch.exports.tables import csv_text
from stopewatch.mine.site import Site, load_site
from stopewatch.noise import aftermath, direct, maps, scattering
from stopewatch.noise.correlation import correlate, cuts_wanted
from stopewatch.noise.series import Reading, described
from stopewatch.noise.stacks import Pairs, Stack, recipe_of
from stopewatch.readers.rules import Rules
from stopewatch.record import noise as record
from stopewatch.record.folder import DataFolder, write_whole
from stopewatch.settings.waveforms import HOUR
from stopewatch.waveforms.archive import Archive

_COLUMNS = ("time", "sensor", "change", "error", "clock", "clock_error", "pairs", "chain", "stress_kpa")
_LONGEST_GAP = 31 * 24  # A gap of up to so many hours still gets its empty rows.


def noise(args: Namespace) -> int:
    site, blast = load_site(args.site), moment(args, "blast")
    if args.events and not blast:
        raise StopewatchError("--events goes only with --blast")
    times = read_catalogue(args.events, Rules.of(site).spelled(spelling_in(args)))[0] if args.events else None
    settings, remedy = site.settings.noise, "set noise.band, coda_band and the lags for this site"
    archive = open_archive(args, site, settings.lowest_rate, remedy)
    folder = DataFolder(args.out / "stacks", create=True)
    with closing(folder.lock("run")):
        _measure(args.out, folder, archive, site, blast.timestamp() if blast else None, times)
    return 0


def _measure(
    out: Path, folder: DataFolder, archive: Archive, site: Site, blast: float | None, times: Floats | None
) -> None:
    """Stack and measure every hour, and write the results. `times` are of the events around the blast."""
    settings = site.settings.noise
    stored = record.load(folder.db, record.newest_hour(folder.db) or 0)
    if stored and stored.recipe != recipe_of(settings):
        raise StopewatchError(
            f"--out holds stacks made with other settings ({stored.recipe}); name a new folder"
        )
    for hour in archive.periods(HOUR):
        progress(f"stacking {format_time(hour)[:13]}")
        _stack(folder, archive, site, hour)
    for note in archive.notes():
        tell(note)
    while measured := record.measure_next(folder, settings):
        progress(f"measuring {format_time(measured)[:13]}")

    hours = record.hours(folder.db)
    series = record.readings(folder.db, hours[0], hours[-1] + 1)
    _write(out / "dvv.csv", csv_text(chain([_COLUMNS], _rows(site, hours, series))))
    _write_survey(out, folder, site, hours[-1])
    _write_maps(out, folder, site, blast)
    if blast:
        _write(out / "aftermath.json", json.dumps(_after(blast, series, times, site), indent=1))
    valued = len({reading.hour for readings in series.values() for reading in readings})
    tell(f"{out / 'dvv.csv'}: values in {valued} of {len(hours)} hour(s), at {len(series)} sensor(s)")
    if not valued:
        tell(
            f"a value needs two hours, each with {60 * settings.coverage:.3g} minutes of a pair's data "
            "(noise.coverage), whose codas are alike; pairs.csv shows what each pair had"
        )
    if broken := sorted(name for name, own in series.items() if own[-1].chain != own[0].chain):
        tell(f"the series of {', '.join(broken)} break: values compare only within a chain")


def _write(path: Path, text: str) -> None:
    write_whole(path, text.encode(), durable=False)


def _stack(folder: DataFolder, archive: Archive, site: Site, hour: int) -> None:
    settings, pairs = site.settings.noise, Pairs.of(site, hour)
    if not len(pairs.ends):
        raise StopewatchError("no two sensors are near enough for their S wave to come within noise.max_lag")
    before = stack = record.resume(folder.db, hour, Stack.empty(pairs, settings))
    work = partial(correlate, pairs=pairs, settings=settings, seen=before.seen)
    for part in in_parallel(work, cuts_wanted(archive, hour, before, settings)):
        stack = stack.plus(part)
    with folder.writing() as db:
        record.put_if_more(db, hour, before, stack)


def _rows(site: Site, hours: list[int], series: dict[str, list[Reading]]) -> Iterator[list[Any]]:
    found = {(each.hour, sensor): each for sensor, readings in series.items() for each in readings}
    for first, following in zip(hours, [*hours[1:], hours[-1] + HOUR], strict=True):
        for hour in range(first, following if following - first <= _LONGEST_GAP * HOUR else first + 1, HOUR):
            for sensor in site.layout.sensor_ids:
                cells = described(each, site.settings.noise) if (each := found.get((hour, sensor))) else {}
                yield [format_time(hour), sensor, *(cells.get(column) for column in _COLUMNS[2:])]


def _write_survey(out: Path, folder: DataFolder, site: Site, hour: int) -> None:
    settings = site.settings.noise
    stack = record.long_stack(folder.db, len(record.hours(folder.db)))
    assert stack
    times, paths = direct.direct_times(stack, settings), scattering.free_paths(stack, settings)
    events = direct.as_events(stack, times, hour, settings)
    _write(out / "direct.jsonl", "".join(event.model_dump_json(exclude_none=True) + "\n" for event in events))
    names = np.array(stack.pairs.sensors)[stack.pairs.ends]
    columns = {
        "first": names[:, 0],
        "second": names[:, 1],
        "distance": stack.pairs.distances.round(1),
        "windows": stack.windows,
        "passed": stack.passed,
        "s_time": times[:, 0].round(6),
        "s_time_back": times[:, 1].round(6),
        "mean_free_path": paths.round(1),
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    _write(out / "pairs.csv", csv_text([columns, *([None if x != x else x for x in row] for row in rows)]))
    plain = stack.plain / np.maximum(stack.windows, 1)[:, None]
    selective = stack.selected / np.maximum(stack.weight, 1)[:, None]
    np.savez(out / "correlations.npz", pairs=names, lags=stack.lags, selective=selective, plain=plain)
    if found := scattering.summary(paths):
        tell("the mean free path is {median:g} m, by the median of {pairs} pair(s)".format(**found))


def _write_maps(out: Path, folder: DataFolder, site: Site, blast: float | None) -> None:
    """A map that cannot be made leaves no older one behind."""
    facts: dict[str, Any] = {}
    kinds: list[maps.Kind] = ["recent", "drop", "offset"] if blast else ["recent"]
    for name, ending in product(get_args(maps.Kind), ("npz", "vti")):
        (out / f"map-{name}.{ending}").unlink(missing_ok=True)
    for kind in kinds:
        try:
            before, after = maps.periods(kind, record.hours(folder.db), blast, np.inf)
            found = record.change_map(folder.db, site, before, after)
        except maps.NoMap as error:
            facts[kind] = {"reason": str(error)}
            tell(f"no {kind} map: {error}")
            continue
        facts[kind] = maps.described(found, before, after)
        np.savez_compressed(
            out / f"map-{kind}.npz", change=found.change, change_std=found.error, observed=found.observed
        )
        volume = grids.Volume(site.name, site.layout.grid, found.fields(), 0, after[-1])
        write_whole(out / f"map-{kind}.vti", *grids.vti(volume), durable=False)
        where = f"a change at {found.strongest}" if found.strongest else "no local change beyond chance"
        tell(f"the {kind} map sees {found.observed.mean():.0%} of the grid, and {where}")
    _write(out / "maps.json", json.dumps(facts, indent=1))


def _after(
    blast: float, series: dict[str, list[Reading]], times: Floats | None, site: Site
) -> dict[str, Any]:
    sensitivity = site.settings.noise.stress_sensitivity
    sensors = [
        aftermath.recovery(name, series.get(name, []), blast, sensitivity) for name in site.layout.sensor_ids
    ]
    decay = None
    if times is not None and len(times):
        decay = asdict(aftermath.decay(times, blast, times.min(), times.max()))
    return {"time": format_time(blast), "sensors": list(map(asdict, sensors)), "decay": decay}
