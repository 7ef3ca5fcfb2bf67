"""`send`: pick files to a running service.

It keeps no record of its own. The service takes a repeated event as a no-op, so to resume is to run it again.
"""

import os
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import quote

from service.console.client import Client, Refused
from service.console.named_files import Earlier, events_in, files_in, progress, spelling_in, tell
from service.console.tally import Tally
from service.console.watched_folder import Sender, watch
from stopewatch.errors import StopewatchError
from stopewatch.events import Event, first_arrival, to_microseconds
from stopewatch.readers.checks import id_is_taken
from stopewatch.readers.rules import Rules

_BATCH_EVENTS, _BATCH_BYTES = 200, 2**20
_ZONE_STEP_US, _DAY_US = 900_000_000, 86_400_000_000  # time zones differ by quarters of an hour
_JSON = {"Content-Type": "application/json"}


class _Spooled(NamedTuple):
    time: int
    offset: int
    size: int
    id: str
    path: Path


def send(args: Namespace) -> int:
    if missing := [path for path in args.files if not path.exists()]:
        raise StopewatchError(f"there is no file or folder {missing[0]}")
    client = Client(args.url, os.environ.get("STOPEWATCH_TOKEN"), patience=5 if args.watch else 60)
    sender: Sender = _PickSender(client, args)
    if args.waveforms:
        from service.commands.send_waveforms import WaveformSender  # ObsPy is slow to import

        sender = WaveformSender(client, spelling_in(args))
    if args.watch:
        watch(sender, args.files, args.settle)
    return 0 if sender.send(files_in(args.files)) else 2


class _PickSender:
    def __init__(self, client: Client, args: Namespace) -> None:
        self._client, self._spelling, self._revise = client, spelling_in(args), args.revise
        self._sent: dict[Path, set[str]] = {}  # ids that a watched file may revise, since it gave them
        self._earlier: dict[Path, set[str]] = {}  # the same, before the present reading
        self._tally, self._remarks = Tally(), set[str]()

    def send(self, paths: list[Path]) -> bool:
        """Send the files' events, oldest first, as the filter needs them. Returns whether all were taken."""
        rules = Rules.model_validate(self._client.get("/v1/files/rules")).spelled(self._spelling)
        tally = self._tally = Tally()
        self._earlier = {path: set(self._sent.get(path, ())) for path in paths}
        with tempfile.TemporaryFile() as spool:
            read = tally.read(paths, lambda path: _spooled(path, rules, Earlier(self._remarks), spool))
            queue = sorted(each for _, each in read)
            done, told = 0, time.monotonic()
            for batch in _batches(queue):
                self._post(batch, spool)
                done += len(batch)
                progress(line := f"sent {done} of {len(queue)} events")
                if not sys.stderr.isatty() and time.monotonic() > told + 5:
                    told = time.monotonic()
                    tell(line)
        return tally.report("event")

    def forget_all_but(self, paths: set[Path]) -> None:
        self._sent = {path: ids for path, ids in self._sent.items() if path in paths}

    def _post(self, batch: list[_Spooled], spool: IO[bytes]) -> None:
        """The service takes all or none, so a refused batch is halved until the cause stands alone."""
        bodies, first = [_body(each, spool) for each in batch], batch[0]
        try:
            reply = self._client.request(
                "POST", "/v1/events", content=b"[%b]" % b",".join(bodies), headers=_JSON
            )
        except Refused as error:
            if error.status not in (409, 413, 422):
                raise
            if len(batch) > 1:
                self._post(batch[: len(batch) // 2], spool)
                self._post(batch[len(batch) // 2 :], spool)
                return
            if cause := self._against_revising(first, bodies[0]) if error.status == 409 else str(error):
                self._tally.refused += 1
                tell(f"refused: {first.path}: the event {first.id!r}: {cause}")
                return
            address = f"/v1/events/{quote(first.id, safe='')}"
            reply = self._client.request("PUT", address, content=bodies[0], headers=_JSON)
        receipt = reply.json()
        self._tally.stored += receipt["stored"]
        self._tally.repeated += receipt["repeated"]
        for each in batch:
            self._sent.setdefault(each.path, set()).add(each.id)

    def _against_revising(self, event: _Spooled, body: bytes) -> str | None:
        """An event never replaces another that only shares its id, as when ids start again each day."""
        if stored := self._client.get("/v1/files/taken", id=event.id)["time"]:
            stored_us = to_microseconds(datetime.fromisoformat(stored))
            shift = abs(event.time - stored_us)
            rezoned = shift < _DAY_US and shift % _ZONE_STEP_US == 0
            if not rezoned and (cause := id_is_taken(Event.model_validate_json(body), stored_us)):
                return cause
        if self._revise or event.id in self._earlier.get(event.path, ()):
            return None
        return "it is stored with other content; --revise replaces it"


def _body(event: _Spooled, spool: IO[bytes]) -> bytes:
    spool.seek(event.offset)
    return spool.read(event.size)


def _spooled(path: Path, rules: Rules, earlier: Earlier, spool: IO[bytes]) -> Iterator[_Spooled]:
    for event in events_in(path, rules, earlier):
        offset = spool.tell()
        size = spool.write(event.model_dump_json(exclude_none=True).encode())
        yield _Spooled(first_arrival(event) or 0, offset, size, event.id, path)


def _batches(queue: list[_Spooled]) -> Iterator[list[_Spooled]]:
    start = size = 0
    for end, each in enumerate(queue, 1):
        size += each.size
        if size >= _BATCH_BYTES or end - start == _BATCH_EVENTS or end == len(queue):
            yield queue[start:end]
            start, size = end, 0
