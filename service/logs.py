"""Logs: a JSON object a line, or plain lines on a terminal. Either way, users' text cannot break a line."""

import json
import logging
import sys

from stopewatch.events import format_time

_FACTS = ("event_id", "event_ids", "model_version", "reason", "alert_id", "webhook")


class _Formatter(logging.Formatter):
    def __init__(self, role: str, plain: bool) -> None:
        super().__init__()
        self._role, self._plain = role, plain

    def format(self, record: logging.LogRecord) -> str:
        facts = {key: value for key in _FACTS if (value := getattr(record, key, None)) is not None}
        if record.exc_info:
            facts["traceback"] = self.formatException(record.exc_info)
        time, level = format_time(record.created), record.levelname.lower()
        if not self._plain:
            return json.dumps(
                {"time": time, "level": level, "role": self._role, "message": record.getMessage()} | facts
            )
        extras = "".join(f" {key}={json.dumps(value)}" for key, value in facts.items())
        return f"{time[11:19]} {level} {self._role}: {printable(record.getMessage())}{extras}"


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def configure(role: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(role, sys.stderr.isatty()))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    # The httpx library would log webhook URLs, secrets and all.
    for chatty in (
        "httpx",
        "httpcore",
        "numba",
        "rq",
        "uvicorn",
    ):
        logging.getLogger(chatty).setLevel(logging.WARNING)
