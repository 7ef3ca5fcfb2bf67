"""One piece of work at a time, done beside the caller's own."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self


class Overlap:
    """Leaving its `with` block waits for the work. Unless it is `threaded`, work is done at once instead."""

    def __init__(self, *, threaded: bool) -> None:
        self._thread = ThreadPoolExecutor(1, "filter") if threaded else None
        self._started: Future[None] | None = None

    def start(self, work: Callable[..., None], *arguments: object) -> None:
        if self._thread:
            self._started = self._thread.submit(work, *arguments)
        else:
            work(*arguments)

    def wait(self) -> None:
        """Wait for the work that was last started, and raise what it raised."""
        if self._started:
            self._started.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._thread:
            self._thread.shutdown()
        if not failure:
            self.wait()
