"""The arguments of the commands that image the rock, or work on waveforms, with no service."""

from pathlib import Path
from typing import Any

from service.arguments.common import command, out, site, span, within
from service.arguments.files import pick_files, waveform_files


def add(commands: Any) -> None:
    summary = "Build a velocity model from the events themselves."
    tomography = command(commands, "tomography", "tomography.tomography", summary, site, span)
    pick_files(tomography, "*")
    tomography.add_argument("--out", type=Path, required=True, metavar="DIR")
    tomography.add_argument("--data", type=Path, metavar="DIR", help="take the events from a data folder")
    tomography.add_argument("--against", type=Path, metavar="DIR", help="an earlier result to compare with")
    tomography.add_argument("--iterations", type=within(int, 1, 1000), default=12, help="default %(default)s")
    tomography.add_argument("--spacing", type=within(float, 1e-3), help="of the unknowns, in metres")
    tomography.add_argument(
        "--no-caves", action="store_true", help="keep the rock smooth, however slow it is"
    )

    summary = "Measure hourly velocity change from noise, with no service."
    noise = command(commands, "noise", "noise.noise", summary, site, waveform_files)
    noise.add_argument("--out", type=Path, required=True, metavar="DIR", help="a later run adds to it")
    noise.add_argument("--blast", metavar="TIME", help="also fit the recovery after this time")
    noise.add_argument(
        "--events", type=Path, metavar="F.csv", help="time,x,y,z of the events around the blast"
    )

    summary = "Find, pick and place events in waveforms, with no service, and write them as CSV."
    detect = command(commands, "detect", "detect.detect", summary, site, waveform_files, out)
    detect.add_argument(
        "--known", type=Path, metavar="F.csv", help="time,x,y,z,magnitude of events to calibrate on"
    )
    detect.add_argument("--law", type=Path, metavar="F.json", help="write that calibration here")
    detect.add_argument(
        "--orientations", type=Path, metavar="F.csv", help="write the sensors' orientations here"
    )
    detect.add_argument("--plot", type=Path, metavar="F.png", help="draw the frequency-magnitude plot here")
    detect.add_argument(
        "--picks", type=Path, metavar="F.jsonl", help="write the events with clear onsets here"
    )
