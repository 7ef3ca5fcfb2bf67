"""Tables of numbers under named columns: CSV as spreadsheets save it, and GSLIB."""

import codecs
import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.grid import Array

AXES = (
    ("x", "xc", "xcentre", "xcenter", "centroidx", "xlocation", "east", "easting"),
    ("y", "yc", "ycentre", "ycenter", "centroidy", "ylocation", "north", "northing"),
    ("z", "zc", "zcentre", "zcenter", "centroidz", "zlocation", "elev", "elevation", "rl"),
)
_BLANKS = ("", "-", "na", "n/a", "#n/a", "null", "none")
_TITLE_LINES = 50
_UNIT = re.compile(r"(.+?)(?:\s*[(\[](.*)[)\]]|[\s_]+(k?m|ft|[uµμ]s[/_]\w+|(?:k?m|ft)[/_]s))", re.IGNORECASE)


def read_any_text(path: Path) -> str:
    """Text in UTF-8, UTF-16 or, failing those, a Western code page."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SiteError(f"cannot read {path}: {error.strerror}") from None
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def split_heading(heading: str) -> tuple[str, str]:
    """A column's name in plain lower case, and its unit if it states one, as in "Vp (km/s)"."""
    match = _UNIT.fullmatch(heading.strip())
    name, unit = (match[1], match[2] or match[3] or "") if match else (heading, "")
    return re.sub(r"[\W_]", "", name.lower()), unit.strip().lower().replace("_", "/")


@dataclass(frozen=True)
class Table:
    path: Path
    headings: list[str]
    delimiter: str | None  # None for blanks
    rows: list[str]

    def find(self, names: Sequence[str]) -> int | None:
        """The column that has one of these names."""
        found = [n for n, heading in enumerate(self.headings) if split_heading(heading)[0] in names]
        if len(found) > 1:
            both = " and ".join(repr(self.headings[n]) for n in found)
            raise SiteError(f"{self.path}: the columns {both} could each be {names[0]}; rename one")
        return found[0] if found else None

    def need(self, names: Sequence[str]) -> int:
        if (column := self.find(names)) is None:
            raise SiteError(f"{self.path} has no column {names[0]}; it has {', '.join(self.headings)}")
        return column

    def unit(self, column: int) -> str:
        return split_heading(self.headings[column])[1]

    def texts(self, column: int) -> list[str]:
        cells = (
            csv.reader(self.rows, delimiter=self.delimiter) if self.delimiter else map(str.split, self.rows)
        )
        return [row[column].strip() if column < len(row) else "" for row in cells]

    def numbers(self, column: int) -> Array:
        """NaN where a cell is blank."""
        with suppress(ValueError):  # the quick way, for a clean column
            return np.loadtxt(
                self.rows, delimiter=self.delimiter, usecols=column, quotechar='"', comments=None, ndmin=1
            )
        cells, where = self.texts(column), f"{self.path}, column {self.headings[column]}"
        commas = [cell for cell in cells if "," in cell]
        if commas and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
            raise SiteError(
                f"{where}: the comma in {commas[0]!r} could mark decimals or thousands; use a point"
            )
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = np.nan if cell.lower() in _BLANKS else float(cell.replace(",", "."))
            except ValueError:
                raise SiteError(f"{where}: {cell[:40]!r} is not a number") from None
        return values

    def filled(self, column: int) -> Array:
        values = self.numbers(column)
        if not np.all(sound := np.isfinite(values)):
            row = self.rows[int(np.argmin(sound))][:80]
            raise SiteError(f"{self.path}: {self.headings[column]} has no value in the row {row!r}")
        return values

    def metres(self, column: int, unit: str | None = None) -> Array:
        return self.filled(column) * in_metres(unit or self.unit(column) or "m", self.path)

    def places(self) -> Array:
        return np.column_stack([self.metres(self.need(names)) for names in AXES])


def in_metres(unit: str, path: Path) -> float:
    for pattern, metres in (("m|met(er|re)s?", 1.0), ("f|ft|feet|foot", 0.3048), ("km", 1000.0)):
        if re.fullmatch(pattern, unit.strip().lower()):
            return metres
    raise SiteError(f"{path}: {unit!r} is not a known unit of length (m, ft or km)")


def read_table(path: Path) -> Table:
    lines = read_any_text(path).splitlines()
    table = _as_gslib(path, lines) or _as_csv(path, [line for line in lines if line.strip(' \t,;"')])
    if not table.rows:
        raise SiteError(f"{path} has no rows")
    if table.delimiter == ",":  # a decimal comma would shift every later cell, unseen
        for row in table.rows:
            if '"' not in row and row.rstrip(", ").count(",") >= len(table.headings):
                raise SiteError(f"{path}: the row {row[:80]!r} has more cells than the header")
    return table


def _as_gslib(path: Path, lines: list[str]) -> Table | None:
    """A title, the count of columns, a line to name each, and then the rows."""
    if len(lines) < 3 or not (count := re.fullmatch(r"\s*(\d{1,3})(\s+[\d.eE+-]+)*\s*", lines[1])):
        return None
    end = 2 + int(count[1])
    if end == 2 or not all(re.match(r"\s*[^\W\d]", line) for line in lines[2:end]):
        return None
    return Table(path, [line.strip() for line in lines[2:end]], None, [*filter(str.strip, lines[end:])])


def _as_csv(path: Path, lines: list[str]) -> Table:
    """The header is the last line of words above the first line that holds a number."""
    try:
        for number, line in enumerate(lines[:_TITLE_LINES]):
            delimiter = next((mark for mark in "\t;," if mark in line), None)
            names, below = (
                next(csv.reader([text], delimiter=delimiter)) if delimiter else text.split()
                for text in (line, "".join(lines[number + 1 : number + 2]) or " ")
            )
            worded = sum(bool(name.strip()) for name in names) > 1 and not any(map(_is_number, names))
            if worded and any(map(_is_number, below)):
                return Table(path, [name.strip() for name in names], delimiter, lines[number + 1 :])
    except csv.Error:
        pass
    raise SiteError(f"{path} is neither a GSLIB file nor a table with a header above rows of numbers")


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*", cell))
