"""The waveform files that a command line names, and the work on them."""

from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from service.console.named_files import files_in, naming, progress, spelling_in, tell
from stopewatch.errors import StopewatchError
from stopewatch.files.columns import AXES, read_table
from stopewatch.files.times import Times
from stopewatch.grid import Array
from stopewatch.mine.site import Site
from stopewatch.readers.rules import Reading, Rules
from stopewatch.readers.waveforms import NotWaveforms, notes_of, spans_in
from stopewatch.threads import cores
from stopewatch.waveforms.archive import Archive, Span, too_slow

_Value = TypeVar("_Value")
_Item = TypeVar("_Item")


def spans_of(path: Path, reading: Reading) -> list[Span]:
    with naming(path):
        return spans_in(path, reading)


def open_archive(args: Namespace, site: Site, lowest_rate: float, remedy: str) -> Archive:
    """Every header is read first, so that a bad file is found before the long work."""
    reading, spans = Reading(Rules.of(site).spelled(spelling_in(args))), []
    paths = files_in(args.files)
    for number, path in enumerate(paths):
        progress(f"reading file {number + 1} of {len(paths)}")
        try:
            spans += spans_of(path, reading)
        except NotWaveforms as error:
            if path in args.files:
                raise
            tell(f"left out: {error}")  # a folder may hold its station list too
    notes, archive = notes_of(reading), Archive(spans)
    if not spans:
        raise StopewatchError("; ".join(["the files hold no waveforms of the site's sensors", *notes]))
    if cause := too_slow(archive.spans, lowest_rate):
        if all(span.rate < lowest_rate for span in archive.spans):
            raise StopewatchError(f"{cause}; {remedy}")
        notes.append(f"of little use: {cause}")
    for note in notes:
        tell(note)
    return archive


def in_parallel(work: Callable[[_Item], _Value], items: Iterable[_Item]) -> Iterator[_Value]:
    """In order, and never more items in memory than there are threads, and one."""
    with ThreadPoolExecutor(count := min(cores(), 8)) as threads:
        running: deque[Future[_Value]] = deque()
        for item in items:
            running.append(threads.submit(work, item))
            if len(running) > count:
                yield running.popleft().result()
        for future in running:
            yield future.result()


def read_catalogue(path: Path, rules: Rules) -> tuple[Array, Array]:
    """Seconds since 1970 and mine coordinates, from a CSV with time, x, y and z, less rejected rows."""
    table = read_table(path)
    places = np.column_stack([table.numbers(table.need(names)) for names in AXES])
    texts, status = table.texts(table.need(("time",))), table.find(("status",))
    kept = np.isfinite(places).all(axis=1)
    if status is not None:
        kept &= np.array(table.texts(status)) != "rejected"
    reader = Times(rules.files, texts)
    times = [reader.read(texts[row], f"{path}, row {row + 2}").timestamp() for row in np.flatnonzero(kept)]
    return np.array(times), places[kept]
