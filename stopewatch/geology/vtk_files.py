"""Rectilinear VTK files. They are read here, because the vtk package takes over 500 MB."""

import base64
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from stopewatch.grid import Array

_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_LEGACY_TYPES = {"float": "f4", "double": "f8", "long": "i8", "vtktypeint64": "i8"} | {
    prefix + name: f"{letter}{size}"
    for name, size in (("char", 1), ("short", 2), ("int", 4))
    for prefix, letter in (("", "i"), ("unsigned_", "u"))
}


def read_vtk(path: Path) -> tuple[list[Array], dict[str, Array]]:
    """The coordinates of the points along each axis, and (nx, ny, nz) arrays on the points or the cells."""
    axes, flat = (_read_legacy if path.suffix.lower() == ".vtk" else _read_xml)(path.read_bytes())
    points = np.array([len(axis) for axis in axes])
    return axes, {
        name: values.reshape(shape, order="F")
        for name, values in flat.items()
        for shape in (points, points - 1)
        if values.size == shape.prod()
    }


def _read_legacy(data: bytes) -> tuple[list[Array], dict[str, Array]]:
    file, facts, arrays, count = io.BytesIO(data), {}, {}, 0
    binary = [file.readline() for _ in range(3)][2].strip().upper() == b"BINARY"

    def read(size: int, name: str) -> Array:
        kind = np.dtype(">" + _LEGACY_TYPES[name.lower()])
        if binary:
            return np.frombuffer(file.read(size * kind.itemsize), kind, size)
        words: list[bytes] = []
        while len(words) < size and (line := file.readline()):
            words += line.split()
        return np.array(words, dtype=float).reshape(size)

    while line := file.readline():
        first, *rest = line.decode("latin-1").split() or [""]
        if (key := first.upper()) in ("POINT_DATA", "CELL_DATA"):
            count = int(rest[0])
        elif key.endswith("_COORDINATES"):
            facts[key[0]] = read(int(rest[0]), rest[1]).astype(float)
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "DIRECTION"):
            facts[key] = np.array(rest, dtype=float)
        elif key == "SCALARS":
            file.readline()  # names a colour table
            arrays[rest[0]] = read(count * int(rest[2] if len(rest) > 2 else 1), rest[1])
        elif len(rest) == 3 and rest[2].lower() in _LEGACY_TYPES:  # an array of a FIELD
            arrays[first] = read(int(rest[0]) * int(rest[1]), rest[2])
    if "X" in facts:
        return [facts[axis] for axis in "XYZ"], arrays
    if "SPACING" not in facts or np.any(facts.get("DIRECTION", np.eye(3)).reshape(3, 3) != np.eye(3)):
        raise ValueError("it must be STRUCTURED_POINTS or a RECTILINEAR_GRID, along the mine's axes")
    steps = zip(facts["ORIGIN"], facts["SPACING"], facts["DIMENSIONS"], strict=True)
    return [origin + step * np.arange(size) for origin, step, size in steps], arrays


def _read_xml(data: bytes) -> tuple[list[Array], dict[str, Array]]:
    appended, raw = b"", False
    if mark := re.search(rb"<AppendedData([^>]*)>\s*_", data):
        data, appended, raw = data[: mark.start()] + b"</VTKFile>", data[mark.end() :], b"raw" in mark[1]
    if b"<!DOCTYPE" in data:
        raise ValueError("a VTK file has no DOCTYPE")
    root = ElementTree.fromstring(data)
    body = root.find(root.get("type", "none"))
    if body is None or body.tag not in ("ImageData", "RectilinearGrid") or len(body.findall("Piece")) != 1:
        raise ValueError("it must be ImageData or a RectilinearGrid, in one piece")

    def read(array: ElementTree.Element) -> Array:
        order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
        kind = np.dtype(array.attrib["type"].lower()).newbyteorder(order)
        if array.get("format") == "ascii":
            return np.array((array.text or "").split(), dtype=kind)
        inline = array.get("format") == "binary"
        source = (
            "".join((array.text or "").split()).encode()
            if inline
            else appended[int(array.attrib["offset"]) :]
        )
        word = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
        return np.frombuffer(_payload(source if raw and not inline else _decoded(source), word, root), kind)

    def numbers(element: ElementTree.Element, key: str, default: str = "") -> Array:
        return np.array(element.get(key, default).split(), dtype=float)

    if body.tag == "RectilinearGrid":
        axes = [read(array).astype(float) for array in body.findall("Piece/Coordinates/DataArray")]
    elif not np.allclose(numbers(body, "Direction", "1 0 0 0 1 0 0 0 1"), np.eye(3).ravel()):
        raise ValueError("it is rotated; resample it along the mine's axes")
    else:
        ends = numbers(body.findall("Piece")[0], "Extent").reshape(3, 2)
        steps = zip(numbers(body, "Origin"), numbers(body, "Spacing"), ends, strict=True)
        axes = [origin + step * np.arange(first, last + 1) for origin, step, (first, last) in steps]
    arrays = body.findall("Piece/CellData/DataArray") + body.findall("Piece/PointData/DataArray")
    return axes, {each.get("Name", ""): read(each) for each in arrays if each.get("type") != "String"}


def _decoded(text: bytes) -> bytes:
    """Base64 in runs that are each padded by themselves."""
    return b"".join(map(base64.b64decode, re.findall(rb"[A-Za-z0-9+/]+=*", text.split(b"<")[0])))


def _payload(data: bytes, word: np.dtype, root: ElementTree.Element) -> bytes:
    """An array's bytes follow their count; or, compressed, a list of the sizes of their blocks."""
    first = int(np.frombuffer(data, word, 1)[0])
    if not (compressor := root.get("compressor")):
        if len(data) < word.itemsize + first:
            raise ValueError("it is cut short")
        return data[word.itemsize : word.itemsize + first]
    if compressor not in _INFLATERS:
        raise ValueError(f"{compressor} is not supported; save it with zlib or with no compression")
    sizes = np.frombuffer(data, word, first, 3 * word.itemsize).astype(int)
    ends = (3 + first) * word.itemsize + np.cumsum(sizes)
    return b"".join(
        _INFLATERS[compressor](data[end - size : end]) for end, size in zip(ends, sizes, strict=True)
    )
