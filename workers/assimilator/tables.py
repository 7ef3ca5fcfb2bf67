"""Generations of travel-time tables: built by workers, kept in the data folder, swapped in when whole."""

import logging
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from redis.exceptions import RedisError

from stopewatch.anisotropy import metric
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.record import generations
from stopewatch.record.folder import DataFolder
from stopewatch.record.packing import pack, unpack
from stopewatch.traveltime.tables import is_uniform, perturbed, solve_for
from workers.arrays import ArrayCache, Recipe
from workers.assimilator.futures import JobBoard
from workers.broker import Broker

log = logging.getLogger(__name__)
Progress = Callable[[str], None]
UNBUILT = "0" * 64  # a name that no cached table has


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

    def restore(self, progress: Progress) -> None:
        """Take up the newest generation, building again what is missing from it; or build the first."""
        row = generations.newest(self._folder.db)
        if row is None:
            logs = np.zeros((2, self._site.layout.lattice.size), dtype=np.float32)
            self._build(0, 0, 0, Recipe(self.layout, logs, []), progress)
            return
        recipe = unpack(Recipe, row["recipe"])
        lost = {name for name in {*recipe.tables, *recipe.fixed} if not self._arrays.is_sound(name)}
        tables, fixed = (
            [UNBUILT if name in lost else name for name in names] for names in (recipe.tables, recipe.fixed)
        )
        self._build(
            row["number"],
            row["version"],
            row["events"],
            replace(recipe, tables=tables, fixed=fixed),
            progress,
        )

    def renew(self, version: int, events: int, logs: Array, metrics: Array) -> None:
        """Build the next generation, leaving a worker free for events."""
        last = self.current.recipe
        plan = replace(last, logs=logs, metrics=metrics, tables=last.tables if logs is last.logs else [])
        self._build(self.current.number + 1, version, events, plan, None)
        log.info("tables of generation %d are in use", self.current.number)

    def prune(self) -> None:
        """Call only while no job can need an earlier generation, and none is being built."""
        keep = {
            self.layout,
            self.reference,
            self.current.name,
            *self.current.recipe.tables,
            *self.current.recipe.fixed,
        }
        if gone := self._arrays.prune(keep):
            with suppress(RedisError):  # shared arrays expire anyway
                self._broker.redis.delete(*map(self._broker.array_key, gone))

    def _build(self, number: int, version: int, events: int, plan: Recipe, progress: Progress | None) -> None:
        """Solve the tables that the plan lacks, and put the whole in use."""
        site = self._site
        velocity = [perturbed(*pair, site.layout) for pair in zip(site.velocity, plan.logs, strict=True)]
        tables = self._solve(velocity, plan.tables, progress)
        same = not plan.logs.any() and site.filed_velocity is None
        recipe = Recipe(
            layout=self.layout,
            logs=plan.logs,
            tables=tables,
            metrics=metric(site.layout.anisotropy) if plan.metrics is None else plan.metrics,
            fixed=tables if same else self._solve(list(site.fixed_velocity), plan.fixed, progress),
        )
        packed = pack(recipe)
        name = self._arrays.put(packed)
        with self._folder.writing() as db:
            generations.put(db, number, version, events, packed)
        self.current = Generation(number, events, name, recipe)

    def _solve(self, velocity: list[Array], known: list[str], progress: Progress | None) -> list[str]:
        layout, count = self._site.layout, 2 * len(self._site.layout.sensors)
        tables = {number: name for number, name in enumerate(known) if name != UNBUILT}
        if len(tables) == count:
            return known
        if all(is_uniform(layout, field) for field in velocity):
            return [self._arrays.put(pack(solve_for(layout, velocity[phase], phase))) for phase in (0, 1)] * (
                count // 2
            )
        wanted = [table for table in reversed(range(count)) if table not in tables]
        names = [self._arrays.put(pack(field)) for field in velocity]
        running: dict[Future[bytes], int] = {}
        while wanted or running:
            at_once = max(1, 2 * self._board.workers if progress else self._board.workers - 1)
            while wanted and len(running) < at_once:
                table = wanted.pop()
                arguments = [self.layout, names[table % 2], table]
                running[self._board.submit("table", arguments, timeout=900, most_failures=None)] = table
            for done in wait(running, 1.0, FIRST_COMPLETED).done:
                tables[running.pop(done)] = self._arrays.put(done.result())
            if progress:
                progress(f"travel-time tables, {len(tables)} of {count}")
        return [tables[table] for table in range(count)]
