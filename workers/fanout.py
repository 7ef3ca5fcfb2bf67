"""Full solves for every member, spread over the workers in chunks."""

from contextlib import suppress

import numpy as np
from redis.exceptions import RedisError

from stopewatch.enkf.ensemble import Ensemble
from stopewatch.grid import Array
from stopewatch.observation import Rays
from stopewatch.packing import pack, unpack
from stopewatch.traveltime.members import make_chunk
from workers.arrays import ArrayCache
from workers.board import JobBoard
from workers.broker import Broker

_CHUNKS_PER_WORKER = 5  # more would even out slow workers better, and cost more round trips
_MEMBER_SECONDS = 600


class Fanout:
    """The filter's `MemberTimes`. `layout` and `reference` name the site's cached values."""

    def __init__(
        self, solver: str, broker: Broker, board: JobBoard, arrays: ArrayCache, layout: str, reference: str
    ) -> None:
        self._solver, self._broker, self._board, self._arrays = solver, broker, board, arrays
        self._site = [layout, reference]

    def __call__(self, ensemble: Ensemble, sources: list[Array], rays: list[Rays]) -> Array:
        size = -(-ensemble.members // (_CHUNKS_PER_WORKER * max(self._board.workers, 1)))
        names, futures = [], []
        try:
            for start in range(0, ensemble.members, size):
                members = range(start, min(start + size, ensemble.members))
                names.append(
                    self._arrays.put(pack(make_chunk(self._solver, ensemble, members, sources, rays)))
                )
                with suppress(RedisError):  # a worker that misses it asks
                    self._arrays.share(names[-1])
                futures.append(
                    self._board.submit("members", [*self._site, names[-1]], _MEMBER_SECONDS * size)
                )
            return np.hstack([unpack(Array, future.result()) for future in futures])
        finally:
            for name in names:
                self._arrays.remove(name)
            with suppress(RedisError):
                self._broker.redis.delete(*map(self._broker.array_key, names))
