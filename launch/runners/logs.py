"""Where a process's log goes: to standard error, as sentences or as JSON lines."""

import json
import logging
import os
from datetime import UTC, datetime

VARIABLE = "KOOPMESH_LOG_FORMAT"

_log = logging.getLogger("koopmesh")
_handler = logging.StreamHandler()


class _JsonLines(logging.Formatter):
    def __init__(self, command: str | None) -> None:
        super().__init__()
        self._command = command

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "command": self._command,
            "pid": record.process,
            "message": super().format(record),
        }
        return json.dumps(line)


def start_logging() -> None:
    _log.addHandler(_handler)
    _log.setLevel(logging.INFO)
    choose_format(os.environ.get(VARIABLE, "text"), None)


def choose_format(name: str, command: str | None) -> None:
    """The processes that this one starts follow suit."""
    os.environ[VARIABLE] = name
    _handler.setFormatter(_JsonLines(command) if name == "json" else None)


def log_error(error: Exception) -> None:
    _log.error("%s" if _handler.formatter else "Error: %s", error)
