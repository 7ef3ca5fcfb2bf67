"""Generations of travel-time tables: built by workers, kept in the data folder, swapped in when whole."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from redis.exceptions import RedisError

from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.record import generations
from stopewatch.record.folder import DataFolder
from stopewatch.record.packing import pack, unpack
from stopewatch.traveltime.tables import perturbed
from workers.arrays import ArrayCache, Recipe
from workers.assimilator.futures import JobBoard
from workers.broker import Broker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Generation:
    number: int
    events: int  # that the model held when it was taken
    name: str  # of the recipe
    recipe: Recipe


class TableMaker:
    def __init__(
        self, site: Site, folder: DataFolder, broker: Broker, arrays: ArrayCache, board: JobBoard
    ) -> None:
        self._site, self._folder, self._broker, self._arrays, self._board = (
            site,
            folder,
            broker,
            arrays,
            board,
        )
        self.layout = arrays.put(pack(site.layout))
        self.reference = arrays.put(pack(site.velocity))
        self.current: Generation

    def restore(self, progress: Callable[[str], None]) -> None:
        """Take up the newest generation, building again what is missing from it; or build the first."""
        row = generations.newest(self._folder.db)
        if row is None:
            self._build(
                0, 0, 0, np.zeros((2, self._site.layout.lattice.size), dtype=np.float32), {}, progress
            )
        else:
            recipe = unpack(Recipe, row["recipe"])
            sound = {number: name for number, name in enumerate(recipe.tables) if self._arrays.is_sound(name)}
            self._build(row["number"], row["version"], row["events"], recipe.logs, sound, progress)

    def renew(self, version: int, events: int, logs: Array) -> None:
        """Build the next generation, leaving a worker free for events."""
        self._build(self.current.number + 1, version, events, logs, {}, None)
        log.info("tables of generation %d are in use", self.current.number)

    def prune(self) -> None:
        """Call only while no job can need an earlier generation, and none is being built."""
        keep = {self.layout, self.reference, self.current.name, *self.current.recipe.tables}
        if gone := self._arrays.prune(keep):
            with suppress(RedisError):  # shared arrays expire anyway
                self._broker.redis.delete(*map(self._broker.array_key, gone))

    def _build(
        self,
        number: int,
        version: int,
        events: int,
        logs: Array,
        tables: dict[int, str],
        progress: Callable[[str], None] | None,
    ) -> None:
        layout, count = self._site.layout, 2 * len(self._site.layout.sensors)
        wanted = [table for table in reversed(range(count)) if table not in tables]
        velocity = [
            self._arrays.put(pack(perturbed(*pair, layout)))
            for pair in zip(self._site.velocity, logs, strict=True)
        ]
        running: dict[Future[bytes], int] = {}
        while wanted or running:
            at_once = max(1, 2 * self._board.workers if progress else self._board.workers - 1)
            while wanted and len(running) < at_once:
                table = wanted.pop()
                arguments = [velocity[table % 2], layout.grid.spacing, layout.sensors[table // 2].tolist()]
                running[self._board.submit("table", arguments, timeout=900, most_failures=None)] = table
            for done in wait(running, 1.0, FIRST_COMPLETED).done:
                tables[running.pop(done)] = self._arrays.put(done.result())
            if progress:
                progress(f"travel-time tables, {len(tables)} of {count}")
        recipe = Recipe(self.layout, logs, [tables[table] for table in range(count)])
        packed = pack(recipe)
        name = self._arrays.put(packed)
        with self._folder.writing() as db:
            generations.put(db, number, version, events, packed)
        self.current = Generation(number, events, name, recipe)
