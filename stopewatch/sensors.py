"""The sensor list: a CSV file with the columns id, x, y and z."""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.grid import Array

_COLUMNS = ["id", "x", "y", "z"]


def read_text(path: Path) -> str:
    """A text file in UTF-8, or in UTF-16 with a byte-order mark."""
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except OSError as error:
        raise SiteError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise SiteError(f"{path} is not UTF-8 (at byte {error.start}); save it as UTF-8") from None


def read_sensors(path: Path) -> tuple[list[str], Array]:
    """Ids and mine coordinates, sorted by id so that the order of the rows changes nothing."""
    lines = read_text(path).splitlines()
    start, delimiter, columns = _find_header(path, lines)
    sensors: dict[str, list[float]] = {}
    for number, row in enumerate(csv.reader(lines[start:], delimiter=delimiter), start + 1):
        cells = [cell.strip() for cell in row]
        if not any(cells):
            continue
        where = f"{path}, line {number}"
        if len(cells) <= max(columns[name] for name in _COLUMNS) or any(cells[columns[""] + 1 :]):
            raise SiteError(f"{where}: the cells do not match the header's columns")
        name = cells[columns["id"]]
        if not name or not name.isprintable() or name in sensors:
            raise SiteError(f"{where}: the id {name!r} is empty, unprintable or used twice")
        sensors[name] = [_number(cells[columns[axis]], delimiter, f"{where}, {axis}") for axis in "xyz"]
    if not sensors:
        raise SiteError(f"{path} lists no sensors")
    names = sorted(sensors)
    return names, np.array([sensors[name] for name in names])


def _find_header(path: Path, lines: list[str]) -> tuple[int, str, dict[str, int]]:
    """The line after the header, the delimiter, and each column's place; "" is the last column."""
    for number, line in enumerate(lines, 1):
        for delimiter in ",;\t":
            names = [cell.strip().lower() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if all(names.count(name) == 1 for name in _COLUMNS):
                return (
                    number,
                    delimiter,
                    {name: names.index(name) for name in _COLUMNS} | {"": len(names) - 1},
                )
    raise SiteError(f"{path} needs a header with the columns id, x, y and z, each once")


def _number(text: str, delimiter: str, where: str) -> float:
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise SiteError(f"{where}: the comma in {text!r} could mark decimals or thousands; use a point")
    try:
        value = float(text if delimiter == "," else text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise SiteError(f"{where}: {text!r} is not a number of metres")
    return value
