"""The assimilator's heartbeat is a small file, so that it can be read while Redis is down."""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace

from stopewatch.record.folder import DataFolder, write_whole

_FRESH = 5.0  # A heartbeat is valid for this many seconds.


@dataclass(frozen=True)
class Heartbeat:
    time: float = 0.0
    # This is what the assimilator is still doing before it can take events.
    starting: str | None = "not started"
    queue: bool = False
    workers: int = 0
    trouble: str | None = None  # This names a fault of a machine, for which events wait.
    deaths: int = 0  # The assimilator has died this many times since it last completed any work.
    # This is why the folder cannot be written. `listen` fills it in.
    disk_fault: str | None = None

    @property
    def alive(self) -> bool:
        # After the clock is set back, an old heartbeat lies in the future.
        return abs(time.time() - self.time) < _FRESH

    @property
    def obstacle(self) -> str | None:
        """Return why events cannot be processed now, or None if they can."""
        if self.disk_fault:
            return f"the data disk is full or has failed ({self.disk_fault})"
        if not self.alive:
            return "the assimilator is not running" + (f" ({self.trouble})" if self.trouble else "")
        if not self.queue:
            return "the queue cannot be reached"
        if self.trouble:
            return self.trouble
        if self.starting:
            return f"the assimilator is starting: {self.starting}"
        return None if self.workers else "no worker is running"


def beat(folder: DataFolder, heartbeat: Heartbeat) -> None:
    with suppress(OSError):  # On a full disk the heartbeat stops, and `listen` finds out why.
        write_whole(folder.run / "heartbeat.json", json.dumps(asdict(heartbeat)).encode(), durable=False)


def listen(folder: DataFolder) -> Heartbeat:
    try:
        heard = Heartbeat(**json.loads((folder.run / "heartbeat.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        heard = Heartbeat()
    return replace(heard, disk_fault=folder.known_fault or (None if heard.alive else folder.write_fault()))
