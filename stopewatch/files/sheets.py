"""A table in delimited text or an xlsx workbook, found by its header and read as text cells."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any

from stopewatch.files.numbers import Exact, Numbers
from stopewatch.files.text import FileError, TooLarge, shown

Row = tuple[int, list[str]]  # a line's number, and its cells
IsHeader = Callable[[list[str]], bool]
_ABOVE = 100  # lines that may come before the header
_WIDEST = 300  # columns
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_UNITS = {
    "m": "m metre metres meter meters masl",
    "km": "km kilometre kilometres kilometer kilometers",
    "cm": "cm",
    "mm": "mm",
    "ft": "ft feet foot",
    "s": "s sec secs second seconds",
    "ms": "ms msec millisecond milliseconds",
    "us": "us \u03bcs usec microsecond microseconds",
    "utc": "utc gmt",
    "j": "j joule joules",
    "kj": "kj",
    "deg": "deg degree degrees",
}
_UNIT_OF = {word: unit for unit, spellings in _UNITS.items() for word in spellings.split()}


def words(heading: str) -> tuple[list[str], str | None]:
    """A heading's words in lower case, and the unit or other remark that it gives in brackets."""
    heading = unicodedata.normalize("NFKC", heading[:200])
    remarks = [remark.strip().lower() for remark in _BRACKETS.findall(heading)]
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", _BRACKETS.sub(" ", heading))
    unit = next((_UNIT_OF[word] for word in " ".join(remarks).split() if word in _UNIT_OF), None)
    if any(re.search(r"(utc|gmt)\s*[+-]", remark) for remark in remarks):
        unit = None
    return re.findall(r"[^\W_]+", spaced.lower()), unit or next(filter(None, remarks), None)


def unit_named(word: str) -> str | None:
    return _UNIT_OF.get(word)


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[Row]  # each as wide as the header
    delimiter: str  # empty for a workbook

    def where(self, line: int, column: int | None = None) -> str:
        place = f"{'line' if self.delimiter else 'row'} {line}"
        return place if column is None else f"{place}, {self.header[column][:60]}"

    def cells(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self.rows]

    def numbers(self, columns: Iterable[int], decimal: str | None) -> Numbers:
        return Numbers((cell for column in columns for cell in self.cells(column)), self.delimiter, decimal)

    def named(self, chosen: Mapping[Any, str]) -> dict[str, list[int]]:
        """The columns that the site file names for each role."""
        found = {role: columns_named(self.header, name) for role, name in chosen.items()}
        return {role: columns for role, columns in found.items() if columns}

    def only(self, role: str, columns: list[int], option: str) -> int:
        """The one column for a role. Columns that are empty, or that agree throughout, are no rivals."""
        columns = [column for column in columns if any(self.cells(column))] or columns[:1]
        if any(self.cells(column) != self.cells(columns[0]) for column in columns[1:]):
            names = [shown(self.header[column]) for column in columns]
            cure = f"name one as {option}.{role}" if len(set(names)) > 1 else "rename all but one"
            raise FileError(f"the columns {' and '.join(names[:5])} could each be the {role}; {cure}")
        return columns[0]


def columns_named(header: list[str], name: str) -> list[int]:
    exact = [place for place, heading in enumerate(header) if heading.casefold() == name.strip().casefold()]
    return exact or [
        place for place, heading in enumerate(header) if words(heading)[0] == words(name)[0] != []
    ]


def is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError("it is an old xls workbook, or one with a password; save it as plain xlsx")
    return data.startswith(b"PK\x03\x04")


def text_sheet(text: str, is_header: IsHeader, limit: int | None = None) -> Sheet | None:
    """The table below the first line that passes as a header, if there is one."""
    for start, line in enumerate(text.split("\n", _ABOVE)[:_ABOVE]):
        for delimiter in ",;\t| " if len(line) < 20_000 and '{"' not in line else "":
            header = next(_split(line.lstrip("#"), delimiter, start))[1][:_WIDEST]
            if is_header(header):
                _check_size(text.count("\n") * len(header), limit)
                body = "".join(text.split("\n", start + 1)[start + 1 :])
                return _tidy(header, _split(body, delimiter, start + 1), delimiter)
    return None


def _check_size(cells: int, limit: int | None) -> None:
    if limit is not None and cells > limit // 4:
        raise TooLarge(f"it has more than {limit // 4} cells")


def _split(text: str, delimiter: str, before: int) -> Iterator[Row]:
    if delimiter == " ":
        yield from (
            (number, line.split(None, _WIDEST)) for number, line in enumerate(text.split("\n"), before + 1)
        )
        return
    reader = csv.reader(io.StringIO(text + "\n"), delimiter=delimiter, skipinitialspace=True)
    try:
        last = 0
        for cells in reader:
            # A quote that is never closed would swallow the rows below it.
            if any(part.count(delimiter) > 1 for cell in cells for part in cell.split("\n")[1:]):
                raise FileError(f"line {before + last + 1}: a quote is not closed on its line")
            yield before + last + 1, [_trimmed(cell) for cell in cells]
            last = reader.line_num
    except csv.Error as error:
        raise FileError(f"line {before + reader.line_num}: {error}") from None


def _trimmed(cell: str) -> str:
    cell = cell.strip().strip("\u200b")
    guarded = cell.startswith('="') and cell.endswith('"')  # how exports keep leading zeros from Excel
    return cell[2:-1] if guarded else cell


def _tidy(header: list[str], rows: Iterable[Row], delimiter: str) -> Sheet:
    while not header[-1]:
        header = header[:-1]
    sheet, width, title = Sheet(list(header), [], delimiter), len(header), [cell.lower() for cell in header]
    for line, cells in rows:
        filled = [cell for cell in cells if cell]
        if not filled or (filled[0].startswith("#") and (len(filled) == 1 or filled[0][1:2] in ("", " "))):
            continue
        if [cell.lower() for cell in cells[:width]] == title:
            continue
        units = [cell.lower().strip("()[]") for cell in cells[:width]]
        if not sheet.rows and all(unit in _UNIT_OF or unit in ("", "-") for unit in units) and any(units):
            for column, unit in enumerate(units):
                sheet.header[column] += f" ({unit})" * (unit in _UNIT_OF)
            continue
        if (delimiter and any(cells[width:])) or (delimiter == " " and len(cells) < width):
            hint = "; a decimal comma needs quotes here" if delimiter == "," else ""
            raise FileError(f"{sheet.where(line)}: the cells do not match the header's columns{hint}")
        sheet.rows.append((line, cells[:width] + [""] * (width - len(cells))))
    if sheet.rows and any(re.fullmatch(r"(grand )?totals?:?", cell.lower()) for cell in sheet.rows[-1][1]):
        sheet.rows.pop()
    return sheet


def workbook_sheet(
    data: bytes, is_header: IsHeader, name: str | None, option: str, limit: int | None = None
) -> Sheet | None:
    """The table in the one sheet that has such a header, or in the sheet of that name."""
    found = {}
    pages = _pages(data, limit)
    if name and not (
        pages := {title: rows for title, rows in pages.items() if title.lower() == name.lower()}
    ):
        raise FileError(f"it has no sheet named {shown(name)}, which {option} asks for")
    for title, rows in pages.items():
        if (start := next((n for n, row in enumerate(rows[:_ABOVE]) if is_header(row[1])), None)) is not None:
            _check_size(len(rows) * len(rows[start][1]), limit)
            found[title] = _tidy(rows[start][1], rows[start + 1 :], "")
    if len(full := [title for title, sheet in found.items() if sheet.rows]) > 1:
        raise FileError(
            f"the sheets {' and '.join(map(shown, full[:5]))} each hold such a table; set {option}"
        )
    return found[full[0]] if full else next(iter(found.values()), None)


def _pages(data: bytes, limit: int | None) -> dict[str, list[Row]]:
    from openpyxl import load_workbook

    pages: dict[str, list[Row]] = {}
    count = 0
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if limit is not None and unpacked > limit:
            raise TooLarge(f"unpacked, it is larger than {limit} bytes")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            book._date_formats = set()  # openpyxl would round each date to the millisecond
            for page in book.worksheets:
                page.reset_dimensions()
                rows = pages[page.title] = []
                for number, row in enumerate(page.iter_rows(), 1):
                    count += len(row) + 1
                    _check_size(count, limit)
                    if any(cells := [_written(cell, book.epoch) for cell in row[:_WIDEST]]):
                        rows.append((number, cells))
    except FileError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile, its XML parser and its own code raise
        raise FileError(f"it is not an xlsx workbook that can be read: {shown(error)}") from None
    return pages


def _written(cell: Any, epoch: Any) -> str:
    value = cell.value
    if isinstance(value, date | time):
        return Exact(value.isoformat())
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else _trimmed(str(value))
    if cell.is_date and 0 <= value < 1e6:
        moment = (epoch + timedelta(days=value)).isoformat(timespec="microseconds")
        return Exact(moment[11:] if value < 1 else moment[:10] if value % 1 == 0 else moment)
    if value % 1 == 0 and abs(value) < 1e15:
        padded = re.fullmatch("0+", cell.number_format or "")
        return Exact(str(int(value)).zfill(len(padded[0]) if padded else 0))
    return Exact(repr(value))
