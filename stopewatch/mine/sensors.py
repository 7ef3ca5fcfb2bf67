"""The sensor list: a table, StationXML, or NonLinLoc's GTSRCE lines."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.files import sheets
from stopewatch.files.numbers import finite
from stopewatch.files.text import FileError, decode, elements, legible, shown, text_at, unzipped
from stopewatch.grid import Array
from stopewatch.mine.geographic import Geographic
from stopewatch.settings.files import FileSettings, GeographicSettings

_Sensor = tuple[str, str, tuple[float, ...]]  # where in the file, the id, and mine coordinates
_METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_UPWARD, _DOWNWARD = ["elev", "elevation", "rl", "altitude", "alt", "height"], ["depth"]
_HEADINGS = {
    "id": r"id|code|name|label|sta|stn|(sensor|station|site|geophone|receiver)(id|code|name|no|number)?",
    "x": r"x|xcoord(inate)?|east(ing)?|e",
    "y": r"y|ycoord(inate)?|north(ing)?|n",
    "z": "|".join([r"z|zcoord(inate)?", *_UPWARD, *_DOWNWARD]),
    "latitude": r"lat(itude)?",
    "longitude": r"lon(g|gitude)?",
}
_SMALLEST_ARRAY = 20.0  # metres; a list that spans less is more likely in kilometres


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


def read_sensors(
    path: Path,
    *,
    files: FileSettings | None = None,
    z: Literal["up", "down"] = "up",
    geographic: GeographicSettings | None = None,
) -> tuple[list[str], Array]:
    """Ids and mine coordinates, sorted by id so that the order of the rows changes nothing.

    `z` is the grid's. An elevation or a depth is turned to it, and a plain z is taken as it stands.
    """
    sensors: dict[str, tuple[float, ...]] = {}
    files = files or FileSettings()
    try:
        for where, name, place in _Reader(files, z, geographic).read(unzipped(path.read_bytes())):
            name = unicodedata.normalize("NFC", legible(name, where))
            if not name or not name.isprintable() or name in sensors:
                raise FileError(f"{where}: the id {name!r} is empty, unprintable or used twice")
            if not all(abs(value) <= 1e9 for value in place):
                raise FileError(f"{where}: its coordinates are out of range")
            sensors[name] = place
    except OSError as error:
        raise SiteError(f"cannot read {path}: {error.strerror}") from None
    except FileError as error:
        raise SiteError(f"{path}{',' if str(error).startswith(('line ', 'row ')) else ':'} {error}") from None
    if not sensors:
        raise SiteError(f"{path} lists no sensors")
    for alias, name in files.aliases.items():
        if name not in sensors or (alias in sensors and alias != name):
            raise SiteError(
                f"files.aliases: {alias} = {name!r} must lead from a code that {path} lacks to one of its ids"
            )
    names = sorted(sensors)
    return names, np.array([sensors[name] for name in names]).round(6) + 0.0


def _heading(cell: str) -> tuple[str, str | None]:
    """A heading as one word, and its unit."""
    words, unit = sheets.words(cell)
    if len(words) > 1 and sheets.unit_named(words[-1]):
        unit = sheets.unit_named(words.pop())
    return "".join(words), unit


class _Reader:
    def __init__(
        self, files: FileSettings, z: Literal["up", "down"], geographic: GeographicSettings | None
    ) -> None:
        self._files, self._z, self._geographic = files, z, geographic
        self._up = 1 if z == "up" else -1
        self._earth: Geographic | None = None

    def read(self, data: bytes) -> Iterator[_Sensor]:
        text = ""
        if sheets.is_workbook(data):
            sheet = sheets.workbook_sheet(
                data, self._is_header, self._files.sensors.sheet, "files.sensors.sheet"
            )
        elif (text := decode(data, self._files.encoding)).lstrip().startswith("<"):
            return self._station_xml(text)
        elif re.search(r"(?im)^[ \t]*(GT|LOC)SRCE\s", text):
            return self._sources(text)
        else:
            sheet = sheets.text_sheet(text, self._is_header)
        if sheet:
            return self._table(sheet)
        if re.match(r"\s*\S+([ \t]+-?\d{1,3}\.\d{4,}){2}[ \t]*\n", text):
            raise FileError("it has no header, and two coordinates a sensor; a height is needed too")
        raise FileError(
            "it needs a header with the columns id, x, y and z, or the like (code, easting, northing, "
            "elevation); name other columns in files.sensors.columns"
        )

    def _candidates(self, header: list[str]) -> dict[str, list[int]]:
        names = [_heading(cell)[0] for cell in header]
        found = {
            role: [place for place, name in enumerate(names) if re.fullmatch(pattern, name)]
            for role, pattern in _HEADINGS.items()
        }
        for role, columns in found.items():
            # A heading that is repeated belongs to each component's orientation, not to the sensor.
            found[role] = [place for place in columns if names.count(names[place]) == 1] or columns
        if "id" in names:
            found["id"] = [place for place in found["id"] if names[place] not in ("name", "label")]
        chosen = self._files.sensors.columns
        return found | {role: sheets.columns_named(header, name) for role, name in chosen.items()}

    def _is_header(self, header: list[str]) -> bool:
        found = {role for role, columns in self._candidates(header).items() if columns}
        return found >= {"id", "x", "y", "z"} or found >= {"id", "latitude", "longitude", "z"}

    def _table(self, sheet: sheets.Sheet) -> Iterator[_Sensor]:
        found = self._candidates(sheet.header)
        on_grid = bool(found["x"] and found["y"])
        roles = ("id", "x", "y", "z") if on_grid else ("id", "latitude", "longitude", "z")
        ids, *axes = (sheet.only(role, found[role], "files.sensors.columns") for role in roles)
        numbers = sheet.numbers(axes, self._files.decimal)
        values = np.array(
            [
                [numbers.read(cells[axis], sheet.where(line, axis)) for axis in axes]
                for line, cells in sheet.rows
            ]
        ).reshape(-1, 3)
        vertical = _heading(sheet.header[axes[2]])[0]
        upward = 1 if vertical in _UPWARD else -1 if vertical in _DOWNWARD else self._up if on_grid else 1
        if on_grid:
            small = len(values) > 3 and 0 < np.ptp(values, axis=0).max() < _SMALLEST_ARRAY
            values *= self._scales([sheet.header[axis] for axis in axes], small)
            places = [(x, y, z * upward * self._up) for x, y, z in values.tolist()]
        else:
            earth = self._transform()
            scale = self._scales([sheet.header[axes[2]]], 0 < np.abs(values[:, 2]).max(initial=0) < 9)[0]
            places = [earth.to_mine(north, east, z * upward * scale) for north, east, z in values.tolist()]
        for (line, cells), place in zip(sheet.rows, places, strict=True):
            yield sheet.where(line), str(cells[ids]), place

    def _scales(self, headings: list[str], small: bool) -> list[float]:
        """Metres in each column's unit."""
        stated = self._files.sensors.unit
        units = [unit if (unit := _heading(heading)[1]) in _METRES else None for heading in headings]
        if stated and any(unit not in (None, stated) for unit in units):
            raise FileError(f"its header gives another unit than files.sensors.unit, which is {stated}")
        if not stated and None in units and (small or set(units) - {None, "m"}):
            raise FileError(
                f"{', '.join(map(shown, headings))} could be in kilometres or in metres; set "
                'files.sensors.unit to "km", "m" or "ft"'
            )
        return [_METRES[unit or stated or "m"] for unit in units]

    def _transform(self) -> Geographic:
        if self._geographic is None:
            raise FileError(
                "it gives latitudes and longitudes, not mine coordinates; add [geographic] to the site file"
            )
        self._earth = self._earth or Geographic(self._geographic, self._z)
        return self._earth

    def _sources(self, text: str) -> Iterator[_Sensor]:
        """NonLinLoc's lines are in kilometres, and give a depth and an elevation, which add."""
        scale = _METRES[self._files.sensors.unit or "km"]
        for number, line in enumerate(text.split("\n"), 1):
            where, fields = f"line {number}", line.partition("#")[0].split()
            if not fields or fields[0].upper() not in ("GTSRCE", "LOCSRCE"):
                continue
            if len(fields) != 7 or fields[2].upper() not in ("XYZ", "LATLON"):
                raise FileError(f"{where}: it must be GTSRCE, a label, XYZ or LATLON, and four numbers")
            first, second, depth, elevation = (finite(field, where) for field in fields[3:])
            height = scale * (elevation - depth)
            if not self._files.sensors.unit and abs(height) > 15_000:
                raise FileError(
                    f"{where}: in kilometres, its height is {height / 1e3:g}; set files.sensors.unit"
                )
            if fields[2].upper() == "XYZ":
                yield where, fields[1], (scale * first, scale * second, self._up * height)
            else:
                yield where, fields[1], self._transform().to_mine(first, second, height)

    def _station_xml(self, text: str) -> Iterator[_Sensor]:
        """A station is one sensor, unless its location codes are at different places."""
        seen = set()
        for station in elements(text, "FDSNStationXML", "Station"):
            code = station.get("code", "").strip()
            where, places = f"station {shown(code)}", {}
            on_grid = [node for node in station.findall("Channel") if text_at(node, "x")]
            on_grid = on_grid or [station] * bool(text_at(station, "x"))
            for node in on_grid or station.findall("Channel") or [station]:
                if on_grid:
                    place = tuple(finite(text_at(node, axis), f"{where}, {axis}") for axis in "xyz")
                else:
                    # A channel's elevation is already that of the sensor, below its depth of cover.
                    tags = ("Latitude", "Longitude", "Elevation")
                    place = self._transform().to_mine(*(finite(text_at(node, tag), where) for tag in tags))
                places[place] = node.get("locationCode", "").strip()
            for place, location in places.items():
                name = f"{code}.{location}" if len(places) > 1 and location else code
                if (name, place) not in seen:  # the same again is another epoch of its response
                    seen.add((name, place))
                    yield where, name, place
