"""Sonic logs, from LAS, CSV or GSLIB files, as P velocities at places in the mine."""

import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stopewatch.errors import SiteError
from stopewatch.files.axes import way_of
from stopewatch.files.columns import Table, has_any, has_places, read_any_text, read_table
from stopewatch.files.headings import ANGLES, LENGTHS, SPEEDS, heading_of, unit_named
from stopewatch.files.text import FileError, of_site
from stopewatch.grid import Array
from stopewatch.settings.site_file import LogSettings

_SLOWNESS = ("dt", "dtc", "dtco", "dtp", "dt4p", "ac", "sonic", "slowness")
_VELOCITY = ("vp", "velp", "pvel", "velocity", "vel")
_DEPTH = ("depth", "dept", "md", "at", "distance")
_HOLE = ("hole", "holeid", "bhid", "dhid", "well", "borehole")
_SLOWNESSES = {"us/m": 1e6, "us/ft": 0.3048e6}
_SPELLINGS = (
    ("[µμ]", "u"),
    ("sec", "s"),
    (r"/f(eet|oot)?$", "/ft"),
    ("^f/", "ft/"),
    ("^us(pf|ft)$", "us/ft"),
)


@dataclass(frozen=True)
class Log:
    places: Array  # (samples, 3), mine coordinates
    vp: Array
    missing: int  # samples that were null, or not a velocity of rock


def read_log(folder: Path, settings: LogSettings, z: str) -> Log:
    path = folder / settings.file
    with of_site(path):
        if re.match(r"(\s*#.*\n)*\s*~V", text := read_any_text(path), re.IGNORECASE):
            depths, values, name, unit = _read_las(path, text, settings)
            places = _along_hole(folder, settings, depths, z)
        else:
            places, values, name, unit = _read_rows(folder, settings, z)
    values = np.where((values > 0) & (values < 1e20), values, np.nan)  # nulls are negative, or 1e21
    if np.isnan(values).all():
        raise SiteError(f"{path}: the curve {name} holds only nulls")
    vp = _to_velocity(path, values, name, settings.unit or unit)
    sound = (vp >= 300) & (vp <= 10000)
    if sound.sum() < np.isfinite(vp).sum() / 2:
        raise SiteError(
            f"{path}: the curve {name} gives about {np.nanmedian(vp):.4g} m/s, which no rock has; "
            "check its curve and unit in [[logs]]"
        )
    return Log(places[sound], vp[sound], int((~sound).sum()))


def _read_rows(folder: Path, settings: LogSettings, z: str) -> tuple[Array, Array, str, str]:
    path, has_depths = folder / settings.file, has_any(*_DEPTH, "from")
    table = read_table(path, lambda header: has_places(header) or has_depths(header), "x, y and z, or depth")
    table = _one_hole(table, settings.hole, by_depth=settings.collar is not None)
    if settings.collar is not None:
        places = _along_hole(folder, settings, _depths(table, settings.depth_unit), z)
    elif has_places(table.sheet.header) and table.axis("z") != table.find(_DEPTH):
        places = table.places(z)
    else:
        raise FileError("it gives depths along a hole, so its entry in [[logs]] needs a collar")
    column = _choose(path, table.sheet.header, settings.curve)
    heading = table.headings[column]
    return (
        places,
        table.numbers(column),
        heading.name,
        "/".join(filter(None, [heading.unit, *heading.remarks])),
    )


def _read_las(path: Path, text: str, settings: LogSettings) -> tuple[Array, Array, str, str]:
    import lasio

    try:
        las = lasio.read(io.StringIO(text, newline=None), engine="normal")
        depths = np.asarray(las.index, dtype=float)
    except Exception as error:  # lasio raises many kinds
        raise SiteError(f"{path} is not a whole LAS file: {str(error).strip()[-200:]}") from None
    curve = las.curves[_choose(path, [curve.mnemonic for curve in las.curves], settings.curve)]
    unit = settings.depth_unit or las.curves[0].unit or ("STRT" in las.well and las.well["STRT"].unit)
    if not unit:
        raise SiteError(f"{path} states no unit of depth; set depth_unit in [[logs]]")
    if curve.data.dtype.kind != "f" or not np.isfinite(depths).all():
        raise SiteError(f"{path}: the depths or the curve {curve.mnemonic} hold something other than numbers")
    if (length := "ft" if unit.lower() == "f" else unit_named(unit)) not in LENGTHS:
        raise SiteError(f"{path}: {unit!r} is not a known unit of length; set depth_unit in [[logs]]")
    return depths * LENGTHS[str(length)], curve.data, curve.mnemonic.lower(), curve.unit


def _choose(path: Path, headings: list[str], wanted: str | None) -> int:
    names = [heading_of(wanted).name] if wanted else _SLOWNESS + _VELOCITY
    found = [n for n, heading in enumerate(headings) if heading == wanted]
    found = found or [n for n, heading in enumerate(headings) if heading_of(heading).name in names]
    if len(found) == 1:
        return found[0]
    fault = f"no curve {wanted}" if wanted and not found else f"{len(found) or 'no'} P-wave sonic curves"
    choices = ", ".join(headings[n] for n in found or range(len(headings)))
    raise SiteError(f"{path} has {fault}; set curve in [[logs]] to one of {choices}")


def _to_velocity(path: Path, values: Array, name: str, stated: str) -> Array:
    unit = stated.lower().replace(" ", "")
    for pattern, plain in _SPELLINGS:
        unit = re.sub(pattern, plain, unit)
    if not unit and name in _VELOCITY:
        unit = "km/s" if np.nanmedian(values) < 15 else "m/s"
    if unit in SPEEDS:
        return values * SPEEDS[unit]
    if unit in _SLOWNESSES:
        return _SLOWNESSES[unit] / values
    raise SiteError(
        f"{path}: the curve {name} has {f'the unknown unit {stated!r}' if stated else 'no unit'}; "
        f"set unit in [[logs]] to one of {', '.join(_SLOWNESSES | SPEEDS)}"
    )


def _one_hole(table: Table, hole: str | None, *, by_depth: bool) -> Table:
    if (column := table.find(_HOLE)) is None:
        return table
    names = table.texts(column)
    if hole is not None and hole in names:
        return table.where(column, hole)
    if hole is not None or (by_depth and len(set(names)) > 1):
        raise FileError(f"set hole in [[logs]] to one of {', '.join(sorted(set(names))[:20])}")
    return table


def _depths(table: Table, unit: str | None) -> Array:
    if table.find(_DEPTH) is None and table.find(("from",)) is not None:
        return (table.metres(table.need(("from",)), unit) + table.metres(table.need(("to",)), unit)) / 2
    return table.metres(table.need(_DEPTH), unit)


def _along_hole(folder: Path, settings: LogSettings, depths: Array, z: str) -> Array:
    where, survey = folder / settings.file, settings.survey or [(0.0, 0.0, -90.0)]
    if settings.collar is None:
        raise SiteError(f"{where} gives depths along a hole, so its entry in [[logs]] needs a collar")
    if isinstance(survey, str):
        stations = _read_survey(where := folder / survey, settings.hole)
    else:
        stations = np.array(survey)
    if stations[0, 0] < 0 or np.any(np.diff(stations[:, 0]) <= 0) or np.abs(stations[:, 2]).max() > 90:
        raise SiteError(f"{where}: a survey's depths must rise from 0, and its dips be -90 (down) to 90 (up)")
    return settings.collar + desurvey(stations, depths) * [1, 1, 1 if z == "up" else -1]


def _read_survey(path: Path, hole: str | None) -> Array:
    with of_site(path):
        table = _one_hole(read_table(path, has_any("dip"), "depth, azimuth and dip"), hole, by_depth=True)
        azimuth, dip = table.need(("azimuth", "azi", "az", "brg")), table.need(("dip",))
        return np.column_stack(
            [
                table.metres(table.need(_DEPTH)),
                table.measured(azimuth, ANGLES, "mine|local|grid|north"),
                table.measured(dip, ANGLES, "positive|negative|is|up|down(wards?)?")
                * (-1 if way_of(table.headings[dip]) == "down" else 1),
            ]
        )


def desurvey(stations: Array, depths: Array) -> Array:
    """East, north and up from the collar, by minimum curvature: circular arcs between the stations.

    `stations` has rows of depth, azimuth and dip. The hole runs straight before the first and past the last.
    """
    marks = np.concatenate([[stations[0, 0] - 1], stations[:, 0], [stations[-1, 0] + 1]])
    azimuth, dip = np.radians(np.pad(stations[:, 1:], [(1, 1), (0, 0)], mode="edge")).T
    heading = np.column_stack([np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)])

    def advance(leg: Array, length: Array) -> Array:
        first, last, whole = heading[leg], heading[leg + 1], marks[leg + 1] - marks[leg]
        cosine = np.clip(np.sum(first * last, axis=1), -1, 1)
        inward = last - cosine[:, None] * first
        inward /= np.maximum(np.linalg.norm(inward, axis=1, keepdims=True), 1e-12)
        turn = np.arccos(cosine) * length / whole
        ahead, aside = np.sinc(turn / np.pi), np.sin(turn / 2) * np.sinc(turn / (2 * np.pi))
        return length[:, None] * (ahead[:, None] * first + aside[:, None] * inward)

    starts = np.vstack([np.zeros(3), np.cumsum(advance(np.arange(len(marks) - 1), np.diff(marks)), axis=0)])
    depths = np.append(depths, 0.0)
    legs = np.clip(np.searchsorted(marks, depths) - 1, 0, len(marks) - 2)
    places = starts[legs] + advance(legs, depths - marks[legs])
    return places[:-1] - places[-1]
