"""Handle the signals that ask a process to stop."""

import signal
import sys
from collections.abc import Callable
from types import FrameType
from typing import NoReturn


def _handle(handler: Callable[[int, FrameType | None], None]) -> None:
    signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGTERM, handler)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As under nohup.
        signal.signal(signal.SIGHUP, handler)


def exit_on_signal() -> None:
    """For a process with nothing to finish. In a container, process 1 has no default action to rely on."""
    _handle(lambda number, frame: sys.exit(128 + number))


class StopRequest:
    """From its creation on, a signal is only noted, so that the process can finish its files."""

    def __init__(self) -> None:
        self.signals: list[int] = []
        _handle(lambda number, frame: self.signals.append(number))

    def __call__(self) -> bool:
        return bool(self.signals)

    def exit(self) -> NoReturn:
        sys.exit(128 + self.signals[0])
