"""Large values, immutable and named by their hash, cached in a folder on each machine."""

import hashlib
import mmap
import re
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from redis.exceptions import RedisError

from stopewatch.grid import Array
from stopewatch.mine.site import Layout
from stopewatch.record.folder import write_whole
from stopewatch.record.packing import unpack
from stopewatch.traveltime.tables import Tables
from workers.broker import Broker

_SHARED_SECONDS = 3600


@dataclass(frozen=True)
class Recipe:
    """A generation of tables. The strings name cached values."""

    layout: str
    logs: Array
    tables: list[str]
    # Formats 1 and 2 had neither of these.
    metrics: Array | None = None
    fixed: list[str] = field(default_factory=list)


class MissingArrays(Exception):
    """Neither this machine nor Redis has these. The assimilator answers by sharing them."""


def name_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class ArrayCache:
    def __init__(self, folder: Path, broker: Broker) -> None:
        self._folder, self._broker = folder, broker
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)

    def _path(self, name: str) -> Path:
        if not re.fullmatch("[0-9a-f]{64}", name):
            raise ValueError("an array is named by its SHA-256")
        return self._folder / name

    def put(self, data: bytes) -> str:
        name = name_of(data)
        write_whole(self._path(name), data, durable=False)  # whoever relies on a file after a crash checks it
        return name

    def is_sound(self, name: str) -> bool:
        return self._path(name).exists() and name_of(self._path(name).read_bytes()) == name

    def fetch(self, names: list[str]) -> None:
        """Have these on this machine."""
        missing = []
        for name in names:
            if not self._path(name).exists():
                data = self._broker.redis.get(self._broker.array_key(name))
                if not isinstance(data, bytes) or self.put(data) != name:
                    missing.append(name)
        if missing:
            raise MissingArrays(*missing)

    def load(self, kind: Any, name: str) -> Any:
        """A value whose arrays are mapped from the file, and so shared between processes."""
        self.fetch([name])
        with self._path(name).open("rb") as file:
            return unpack(kind, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), copy=False)

    def share(self, name: str) -> None:
        key = self._broker.array_key(name)
        if not self._broker.redis.expire(key, _SHARED_SECONDS):
            self._broker.redis.set(key, self._path(name).read_bytes(), ex=_SHARED_SECONDS)

    def remove(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def discard(self, names: list[str]) -> None:
        """Delete them here and in Redis."""
        for name in names:
            self.remove(name)
        with suppress(RedisError):  # shared arrays expire anyway
            self._broker.redis.delete(*map(self._broker.array_key, names))

    def prune(self, keep: set[str], grace: float = 0.0) -> list[str]:
        """Delete what is not to be kept and is older than `grace` seconds. Returns the names."""
        gone = []
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError):
                ours = re.fullmatch(r"[0-9a-f]{64}(\.\w+\.partial)?", path.name)
                if ours and path.name not in keep and path.stat().st_mtime <= time.time() - grace:
                    path.unlink()
                    gone.append(path.name)
        return gone

    def drop_damaged(self) -> None:
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError, ValueError):
                if not self.is_sound(path.name):
                    path.unlink()


def load_tables(arrays: ArrayCache, name: str) -> tuple[Tables, set[str]]:
    """The tables of a recipe, and the names of all the arrays that they rest on."""
    recipe = arrays.load(Recipe, name)
    names = sorted({*recipe.tables, *recipe.fixed})
    arrays.fetch([recipe.layout, *names])
    loaded = {each: arrays.load(Array, each) for each in names}
    tables, fixed = ([loaded[each] for each in own] for own in (recipe.tables, recipe.fixed))
    layout = arrays.load(Layout, recipe.layout)
    return Tables.of(layout, tables, recipe.logs, recipe.metrics, fixed), {name, recipe.layout, *names}
