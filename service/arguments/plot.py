"""The parser of `stopewatch plot`."""

from pathlib import Path
from typing import Any

from service.arguments.common import command, data, site


def add_plot(commands: Any) -> None:
    plot = command(commands, "plot", "plot.plot", "Draw a plan and two sections of the model.", site, data)
    plot.add_argument("--out", type=Path, required=True, metavar="FILE", help="ending in .png or .pdf")
    plot.add_argument(
        "--field",
        choices=["change", "change_since_baseline", "vp", "vs", "change_std", "detectable"],
        default="change",
        help="default %(default)s",
    )
    plot.add_argument(
        "--through",
        type=float,
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="where the planes cross (default: the largest change with an alert, or the grid's middle)",
    )
    plot.add_argument("--at", metavar="TIME", help="the newest model no later than this RFC 3339 time")
