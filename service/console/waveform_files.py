"""The waveform files that a command line names, and the work on them."""

from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from service.console.named_files import files_in, progress, spelling_in, tell
from stopewatch.arrays import Floats
from stopewatch.errors import StopewatchError
from stopewatch.files.text import naming
from stopewatch.mine.site import Site
from stopewatch.readers import lists
from stopewatch.readers.rules import Reading, Rules
from stopewatch.readers.waveforms import Matched, NotWaveforms, matches_in, notes_of, own_spans
from stopewatch.threads import cores
from stopewatch.waveforms.archive import Archive
from stopewatch.waveforms.spans import too_slow

_Value = TypeVar("_Value")
_Item = TypeVar("_Item")


def matches_of(path: Path, reading: Reading) -> list[Matched]:
    with naming(path):
        return matches_in(path, reading)


def open_archive(args: Namespace, site: Site, lowest_rate: float, remedy: str) -> Archive:
    """Every header is read first, so that a bad file is found before the long work."""
    reading, found = Reading(Rules.of(site).spelled(spelling_in(args))), []
    paths = files_in(args.files)
    for number, path in enumerate(paths):
        progress(f"reading file {number + 1} of {len(paths)}")
        try:
            found += matches_of(path, reading)
        except NotWaveforms as error:
            if path in args.files:
                raise
            tell(f"left out: {error}")  # a folder may hold its station list too
    spans = own_spans(found, reading)
    notes, archive = notes_of(reading), Archive(spans, lowest_rate)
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


def read_catalogue(path: Path, rules: Rules) -> tuple[Floats, Floats, Floats]:
    """Seconds since 1970, mine coordinates and magnitudes (or NaN) of a list's events. Its notes are told."""
    found = lists.read_catalogue(path, rules)
    for note in found.notes:
        tell(f"{path}: {note}")
    return found.times, found.places, found.magnitudes
