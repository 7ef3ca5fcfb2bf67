"""The waveform methods on public recordings: `python -m benchmarks.field_waveforms NAME FOLDER`.

parkfield  parkfield_stack.npy, a correlation at 20 Hz, from K. Okubo's SeisMonitoring_Paper
tokyo      a day of E.AYHM and E.ENZM as SAC, from NoisePy
rutford    ST01 to ST10 as miniSEED, with rutford_stations.txt, from QuakeMigrate
"""

import argparse
import csv
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import obspy
from obspy.geodetics import gps2dist_azimuth
from scipy import interpolate, signal

from service.commands.detect import scan_all
from stopewatch.events import format_time
from stopewatch.grid import Array
from stopewatch.mine.site import load_site
from stopewatch.noise.coda import Coda
from stopewatch.readers.rules import Reading, Rules
from stopewatch.readers.waveforms import spans_in
from stopewatch.settings.waveforms import NoiseSettings
from stopewatch.waveforms.archive import NANO, Archive
from stopewatch.waveforms.network import Network
from trials.harness import run
from trials.noise import series_in

SURFACE = """[noise]
window = 600
band = [0.1, 2.0]
max_lag = 150.0
coda_band = [0.3, 1.2]
coda_end = 60.0
direct_band = [0.2, 1.0]
"""


def surface_site(
    folder: Path, stations: dict[str, tuple[float, float]], vp: float, vs: float, more: str = ""
) -> Path:
    """From latitudes and longitudes, on a flat grid that reaches 3 km past them and 3 km down."""
    first = next(iter(stations.values()))
    metres, azimuths, _ = np.transpose([gps2dist_azimuth(*first, *place) for place in stations.values()])
    places: Array = metres[:, None] * np.column_stack(
        [np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))]
    )
    places = (places - places.min(axis=0) + 3000).round(1)
    rows = [f"{name},{x},{y},0\n" for name, (x, y) in zip(stations, places, strict=True)]
    (folder / "sensors.csv").write_text("id,x,y,z\n" + "".join(rows))
    nx, ny = (places.max(axis=0) // 500 + 8).astype(int).tolist()
    (folder / "site.toml").write_text(
        'name = "field"\nsensors = "sensors.csv"\n[grid]\norigin = [0.0, 0.0, -3000.0]\nspacing = 500.0\n'
        f"shape = [{nx}, {ny}, 7]\n[velocity]\nvp = {vp}\nvs = {vs}\n{more}"
    )
    return folder / "site.toml"


def parkfield(data: Path, scratch: Path) -> None:
    trace, rate = np.load(data / "parkfield_stack.npy").ravel().astype(float), 20.0
    lags = (np.arange(16 * len(trace)) / 16 - len(trace) // 2) / rate
    curve = interpolate.CubicSpline(lags, signal.resample(trace, len(lags)))
    changes = np.array([-0.01, -0.001, -0.00025, 0.0001, 0.001, 0.01])
    now, then = curve(lags[::16] * (1 + changes[:, None])), np.tile(trace, (len(changes), 1))
    settings = NoiseSettings(window=600, band=(0.5, 4.0), max_lag=100.0, coda_band=(1.2, 2.0), coda_end=40.0)
    found = Coda(now, now + then, rate, np.full(len(changes), 5.0), settings).against(then)
    print(
        f"stretches of up to 1 % are recovered to "
        f"{100 * np.abs(np.expm1(found.change) - changes).max():.5f} %"
    )


def tokyo(data: Path, scratch: Path) -> None:
    files = sorted(data.glob("E.*.sac"))
    heads = [obspy.read(path, headonly=True)[0].stats for path in files]
    stations = {head.station: (float(head.sac.stla), float(head.sac.stlo)) for head in heads}
    done = run(
        "noise", surface_site(scratch, stations, 1800.0, 550.0, SURFACE), *files, "--out", scratch / "out"
    )
    assert done.returncode == 0, done.stderr
    stack, values = np.load(scratch / "out" / "correlations.npz"), series_in(scratch / "out")
    heights, lags = np.abs(stack["plain"][0]), stack["lags"]
    print(
        f"the largest wave is at {lags[heights.argmax()]:.1f} s, "
        f"{heights.max() / np.sqrt(np.mean(heights[np.abs(lags) > 100] ** 2)):.0f} times the far lags; "
        f"{np.isfinite(values).any(axis=1).sum()} of {len(values)} hours have a value"
    )


def rutford(data: Path, scratch: Path) -> None:
    with (data / "rutford_stations.txt").open() as file:
        stations = {
            row["Name"]: (float(row["Latitude"]), float(row["Longitude"])) for row in csv.DictReader(file)
        }
    site = load_site(surface_site(scratch, stations, 3841.0, 1970.0))
    spans = [
        span for path in sorted(data.glob("*.mseed")) for span in spans_in(path, Reading(Rules.of(site)))
    ]
    seconds = (max(span.end for span in spans) - min(span.start for span in spans)) / NANO
    found = scan_all(Archive(spans), site, Network.of(site, 0, 0))
    strongest = max(found, key=lambda each: each.strength)
    print(
        f"{len(found)} detections mark {sum(each.end - each.start for each in found) / seconds:.0%} of the "
        f"record; the strongest starts at {format_time(strongest.start)}"
    )
    # Channels that are 3 s apart share no event.
    shifted = [
        replace(span, start=span.start + 3 * NANO * site.layout.sensor_ids.index(span.sensor))
        for span in spans
    ]
    print(
        f"with the channels shifted, {len(scan_all(Archive(shifted), site, Network.of(site, 0, 0)))} remain"
    )


def main() -> None:
    parts = {part.__name__: part for part in (parkfield, tokyo, rutford)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("name", choices=parts)
    parser.add_argument("folder", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parts[args.name](args.folder, Path(scratch))


if __name__ == "__main__":
    main()
