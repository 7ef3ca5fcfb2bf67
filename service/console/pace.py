"""The progress of a long command: on a terminal one line that changes, and in a log a line now and then."""

import sys
import time

from service.console.named_files import progress, tell

_TERMINAL_SECONDS, _LOG_SECONDS = 0.2, 10.0


class Pace:
    def __init__(self, verb: str = "") -> None:
        self._verb, self._shown = verb, -float("inf")
        # This is the last moment before any event was done, and the count then.
        self._start: tuple[float, int] | None = None

    def show(self, done: int, total: int) -> None:
        """So many events of so many, and the time that the rest will take at the rate so far."""
        now, line = time.monotonic(), f"{self._verb} {done} of {total} events"
        if self._start is None or done <= self._start[1]:
            self._start = now, done
        elif done < total:
            minutes = (total - done) * (now - self._start[0]) / (done - self._start[1]) / 60
            line += f"; about {minutes:.0f} min to go" if minutes >= 1 else ""
        self.say(line)

    def say(self, line: str) -> None:
        terminal = sys.stderr.isatty()
        if time.monotonic() - self._shown >= (_TERMINAL_SECONDS if terminal else _LOG_SECONDS):
            self._shown = time.monotonic()
            (progress if terminal else tell)(line)
