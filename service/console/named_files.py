"""The files and the times that a command line names."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from service.logs import printable
from stopewatch.errors import StopewatchError, cause_of
from stopewatch.events import Event, Time
from stopewatch.files.text import naming
from stopewatch.readers.picks import read_events
from stopewatch.readers.rules import Reading, Rules
from stopewatch.settings.files import Spelling

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")
_LITTER = ("thumbs.db", "desktop.ini")


def spelling_in(args: Namespace) -> Spelling:
    try:
        return Spelling(**{key: getattr(args, key, None) for key in Spelling.model_fields})
    except ValidationError as error:
        first = error.errors()[0]
        raise StopewatchError(f"--{str(first['loc'][0]).replace('_', '-')}: {cause_of(first)}") from None


def moment(args: Namespace, name: str) -> datetime | None:
    try:
        return TypeAdapter(Time | None).validate_python(getattr(args, name))
    except ValidationError as error:
        raise StopewatchError(f"--{name}: {cause_of(error.errors()[0])}") from None


def expanded(paths: Iterable[Path]) -> Iterator[Path]:
    """The files, and those at any depth in the folders, less hidden and half-written ones."""
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        for found in sorted(path.rglob("*")):
            hidden = any(part.startswith((".", "~$")) for part in found.relative_to(path).parts)
            name = found.name.lower()
            if found.is_file() and not (hidden or name.endswith(_UNFINISHED) or name in _LITTER):
                yield found


def files_in(paths: list[Path]) -> list[Path]:
    """`expanded`, where to find none is an error."""
    if not (found := list(expanded(paths))):
        raise StopewatchError(f"there are no files in {', '.join(map(str, paths))}")
    return found


def check_output(flag: str, path: Path, inputs: list[Path]) -> None:
    if not path.parent.is_dir():
        raise StopewatchError(f"--{flag}: there is no folder {path.parent}")
    if path.exists() and any(each.exists() and each.samefile(path) for each in inputs):
        raise StopewatchError(f"--{flag}: {path} is one of the inputs, and would be overwritten")


@dataclass
class Earlier:
    """What the files before this one gave."""

    remarks: set[str] = field(default_factory=set)
    arrivals: dict[str, int] = field(default_factory=dict)


def events_in(path: Path, rules: Rules, earlier: Earlier | None = None) -> Iterator[Event]:
    """A file's events. What was left out of them is told at the end, and what all files share only once."""
    reading, count, earlier = Reading(rules), 0, earlier or Earlier()
    reading.arrivals = earlier.arrivals
    with naming(path):
        for event in read_events(path.read_bytes(), reading):
            count += 1
            yield event
    for note in reading.notes() + ["it holds no events"] * (not count):
        if note not in earlier.remarks:
            tell(f"{path}: {note}")
    earlier.remarks.update(reading.remarks)


def events_in_all(paths: Iterable[Path], rules: Rules) -> Iterator[Event]:
    earlier = Earlier()
    for path in paths:
        yield from events_in(path, rules, earlier)


def tell(message: str) -> None:
    print("\r\x1b[K" * sys.stderr.isatty() + printable(message), file=sys.stderr, flush=True)


def progress(message: str) -> None:
    """A line that the next one overwrites, on a terminal only."""
    if sys.stderr.isatty():
        print(f"\r\x1b[K{printable(message)}", end="", file=sys.stderr, flush=True)
