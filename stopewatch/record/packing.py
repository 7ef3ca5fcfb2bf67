"""This module serialises dataclasses and arrays to bytes, without pickle.

The layout is an 8-byte length, that much JSON, then the raw arrays. In the JSON an array is
`{"$array": [dtype, shape, offset]}`. Only the caller's type hints decide what gets built. The
fields of what is kept on disk are written under the names in `stored_names.py`.
"""

import dataclasses
import json
import types
from functools import cache
from math import prod
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from stopewatch.record.stored_names import RETIRED, stored_names

_ALIGNMENT = 64


def pack(value: object) -> bytes:
    chunks: list[bytes | memoryview] = []
    size = 0

    def encode(item: Any) -> Any:
        nonlocal size
        if isinstance(item, np.ndarray):
            entry = {"$array": [item.dtype.str, item.shape, size]}
            padding = -item.nbytes % _ALIGNMENT
            chunks.extend((np.ascontiguousarray(item).reshape(-1).view(np.uint8).data, bytes(padding)))
            size += item.nbytes + padding
            return entry
        if isinstance(item, np.generic):
            return item.item()
        return {stored: getattr(item, name) for stored, name in _names(item.__class__).items()}

    header = json.dumps(value, default=encode, separators=(",", ":")).encode()
    header += b" " * (-(len(header) + 8) % _ALIGNMENT)
    return b"".join([len(header).to_bytes(8, "little"), header, *chunks])


def unpack(kind: Any, data: Any, *, copy: bool = True) -> Any:
    """Rebuild a value of type `kind`. With `copy=False` its arrays are read-only views of `data`."""
    start = 8 + int.from_bytes(data[:8], "little")

    def decode(entry: dict[str, Any]) -> Any:
        if "$array" not in entry:
            return entry
        dtype, shape, offset = entry["$array"]
        array = np.frombuffer(data, dtype, prod(shape), start + offset).reshape(shape)
        return array.copy() if copy else array

    return build(kind, json.loads(bytes(data[8:start]), object_hook=decode))


_hints = cache(get_type_hints)


@cache
def _names(kind: type) -> dict[str, str]:
    """Return each field's name in the code, by its stored name."""
    fields = [field.name for field in dataclasses.fields(kind)]
    names = stored_names(kind) or dict(zip(fields, fields, strict=True))
    if sorted(names.values()) != sorted(fields):
        raise TypeError(f"the fields of {kind.__name__} are not those that stored_names.py lists")
    return names


def build(kind: Any, value: Any) -> Any:
    """Build a value of type `kind`, from one that was unpacked as `Any`."""
    if not isinstance(value, dict | list):
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        return build(arguments[0], value)
    if isinstance(value, dict):
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            retired = RETIRED.get(kind.__name__, ())
            named = {_names(kind)[stored]: item for stored, item in value.items() if stored not in retired}
            return kind(**{name: build(_hints(kind)[name], item) for name, item in named.items()})
        return {key: build(arguments[1], item) for key, item in value.items()} if origin is dict else value
    if origin is list:
        return [build(arguments[0], item) for item in value]
    return tuple(value) if origin is tuple else value
