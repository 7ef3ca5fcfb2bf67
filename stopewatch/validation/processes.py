"""This module runs independent replays in parallel, each on a core of its own."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import psutil

from stopewatch import threads
from stopewatch.errors import StopewatchError

_Result = TypeVar("_Result")
_inherited: Sequence[Callable[[], Any]] = ()  # This is set only in a forked process.


def on_all_cores(tasks: Sequence[Callable[[], _Result]]) -> Iterator[_Result]:
    """Yield the results of the tasks, in order. A task must change nothing that another reads.

    The processes are forked, so they share the monitors and the tables without a copy. Where forking is not
    safe, or memory is short, the tasks run here in turn.
    """
    room = psutil.virtual_memory().available // psutil.Process().memory_info().rss
    count = min(threads.cores(), len(tasks), room) if sys.platform == "linux" else 1
    if count <= 1:
        yield from (task() for task in tasks)
        return
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _inherit, (tasks,))
    try:
        yield from pool.map(_run, range(len(tasks)))
    except BrokenProcessPool:
        raise StopewatchError("a replay's process was killed, perhaps for lack of memory") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _inherit(tasks: Sequence[Callable[[], Any]]) -> None:
    global _inherited
    _inherited = tasks
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Exit when the parent process ends, so that a killed command leaves no process waiting for work."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(number: int) -> Any:
    return _inherited[number]()
