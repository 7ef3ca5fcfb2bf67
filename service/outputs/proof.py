"""The folder that `audit`, `hindcast` and `plan` each write: one HTML page, beside its numbers."""

import base64
import json
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from stopewatch.exports.tables import csv_text
from stopewatch.record.folder import write_whole

_FILTERS: dict[str, Any] = {
    "percent": lambda share, form=".1f": (
        "n/a" if share is None else f"{100 * share:{form}}\N{NO-BREAK SPACE}%"
    ),
    "figure": lambda value, form=".1f": "n/a" if value is None else f"{value:{form}}",
    "png": lambda picture: "data:image/png;base64," + base64.b64encode(picture).decode(),
}


def write_numbers(out: Path, name: str, numbers: dict[str, Any]) -> None:
    write_whole(out / f"{name}.json", json.dumps(numbers, indent=1, allow_nan=False).encode(), durable=False)


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> None:
    text = csv_text([columns, *([row[column] for column in columns] for row in rows)])
    write_whole(path, text.encode(), durable=False)


def write_page(out: Path, name: str, numbers: dict[str, Any], **more: Any) -> Path:
    """The page holds its pictures, so that it can be sent on by itself."""
    pages = Environment(
        loader=PackageLoader("service.outputs", "proofs"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(_FILTERS)
    page = pages.get_template(f"{name}.html").render(numbers | more, name=name, release=version("stopewatch"))
    write_whole(path := out / f"{name}.html", page.encode(), durable=False)
    return path
