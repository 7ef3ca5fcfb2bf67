"""Rectilinear VTK files. They are read here, because the vtk package takes over 500 MB."""

import base64
import io
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote, unquote_to_bytes
from xml.etree import ElementTree

import numpy as np

from stopewatch.arrays import Array, Floats
from stopewatch.files.text import characters
from stopewatch.geology.rectilinear import Rectilinear

_LONGEST_AXIS = 1_000_000  # An axis with more points comes from a damaged header.
_LEGACY_TEXTS = ("string", "utf8_string")
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}
_LEGACY_TYPES = {"float": "f4", "double": "f8", "long": "i8", "vtktypeint64": "i8"} | {
    prefix + name: f"{letter}{size}"
    for name, size in (("char", 1), ("short", 2), ("int", 4))
    for prefix, letter in (("", "i"), ("unsigned_", "u"))
}


def read_vtk(path: Path) -> tuple[Rectilinear, dict[str, Array]]:
    """Return the grid, and flat arrays of numbers or names on its points or its cells, with u changing
    fastest.
    """
    return (_read_legacy if path.suffix.lower() == ".vtk" else _read_xml)(path.read_bytes())


def _image(
    origin: Floats, spacing: Floats, ends: Iterable[Sequence[float]], directions: Floats
) -> Rectilinear:
    """`ends` has the first and the last index along each axis."""
    axes = []
    for step, (first, last) in zip(spacing, ends, strict=True):
        if not last - first < _LONGEST_AXIS:
            raise ValueError(f"it has more than {_LONGEST_AXIS:,} points along an axis")
        axes.append(step * np.arange(first, last + 1))
    return Rectilinear(axes, origin.reshape(3), directions.reshape(3, 3))


def _names(texts: Iterable[bytes]) -> Array:
    return np.array([characters(text, "cp1252")[:200] for text in texts], dtype=str)


def _legacy_texts(file: io.BytesIO, count: int, binary: bool) -> Iterator[bytes]:
    """Yield names. In text, each is a line. In binary, each follows its length.

    The first two bits of a length say whether it takes 8, 4, 2 or 1 bytes.
    """
    for _ in range(count):
        if not (first := file.read(1) if binary else file.readline()):
            raise ValueError("it is cut short")
        if binary:
            size = bytes([first[0] & 63]) + file.read((8 >> (first[0] >> 6)) - 1)
            yield file.read(int.from_bytes(size, "big"))
        else:
            yield unquote_to_bytes(first.strip())


def _read_legacy(data: bytes) -> tuple[Rectilinear, dict[str, Array]]:
    file, facts, arrays, count = io.BytesIO(data), {}, {}, 0
    binary = [file.readline() for _ in range(3)][2].strip().upper() == b"BINARY"

    def read(size: int, name: str) -> Array:
        if name.lower() in _LEGACY_TEXTS:
            return _names(_legacy_texts(file, size, binary))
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
            file.readline()  # This line names a colour table.
            arrays[unquote(rest[0])] = read(count * int(rest[2] if len(rest) > 2 else 1), rest[1])
        # This is an array of a FIELD.
        elif len(rest) == 3 and rest[2].lower() in (*_LEGACY_TYPES, *_LEGACY_TEXTS):
            arrays[unquote(first)] = read(int(rest[0]) * int(rest[1]), rest[2])
    if "X" in facts:
        return Rectilinear([facts[axis] for axis in "XYZ"], np.zeros(3), np.eye(3)), arrays
    if "SPACING" not in facts:
        raise ValueError("it must be STRUCTURED_POINTS or a RECTILINEAR_GRID")
    ends = [(0, size - 1) for size in facts["DIMENSIONS"]]
    return _image(facts["ORIGIN"], facts["SPACING"], ends, facts.get("DIRECTION", np.eye(3))), arrays


def _read_xml(data: bytes) -> tuple[Rectilinear, dict[str, Array]]:
    appended, raw = b"", False
    if mark := re.search(rb"<AppendedData([^>]{0,200})>\s*_", data):
        data, appended, raw = data[: mark.start()] + b"</VTKFile>", data[mark.end() :], b"raw" in mark[1]
    if b"<!DOCTYPE" in data:
        raise ValueError("a VTK file has no DOCTYPE")
    root = ElementTree.fromstring(data)
    body = root.find(root.get("type", "none"))
    if body is None or body.tag not in ("ImageData", "RectilinearGrid") or len(body.findall("Piece")) != 1:
        raise ValueError("it must be ImageData or a RectilinearGrid, in one piece")

    order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"

    def read(array: ElementTree.Element) -> Array:
        if array.get("type") == "String":  # The bytes of each name end in a zero.
            codes = stored(array, np.dtype("i2" if array.get("format") == "ascii" else "u1"))
            return _names(codes.astype("u1").tobytes().split(b"\0")[:-1])
        return stored(array, np.dtype(array.attrib["type"].lower()).newbyteorder(order))

    def stored(array: ElementTree.Element, kind: np.dtype) -> Array:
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

    def numbers(element: ElementTree.Element, key: str, default: str = "") -> Floats:
        return np.array(element.get(key, default).split(), dtype=float)

    if body.tag == "RectilinearGrid":
        axes = [read(array).astype(float) for array in body.findall("Piece/Coordinates/DataArray")]
        grid = Rectilinear(axes, np.zeros(3), np.eye(3))
    else:
        ends = numbers(body.findall("Piece")[0], "Extent").reshape(3, 2).tolist()
        directions = numbers(body, "Direction", "1 0 0 0 1 0 0 0 1")
        grid = _image(numbers(body, "Origin"), numbers(body, "Spacing"), ends, directions)
    arrays = body.findall("Piece/CellData/*") + body.findall("Piece/PointData/*")
    return grid, {each.get("Name", ""): read(each) for each in arrays if each.tag in ("DataArray", "Array")}


def _decoded(text: bytes) -> bytes:
    """Decode base64 in runs that are each padded by themselves."""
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
