"""An observer whose work is done on a thread of its own, so that the coordinator never waits for it."""

import logging
import threading
from abc import ABC, abstractmethod
from collections import deque

from ..rows.merger import Row
from ..rows.observer import Observer

_MAX_WAITING = 1024
_CLOSING_SECONDS = 5.0

log = logging.getLogger(__name__)


class ThreadedObserver(Observer, ABC):
    def __init__(self, destination: str) -> None:
        self._destination = destination
        self._rows: deque[Row | None] = deque(maxlen=_MAX_WAITING)
        self._arrived = threading.Event()
        self._warned = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @abstractmethod
    def deliver(self, row: Row) -> None: ...

    def row(self, row: Row) -> None:
        if len(self._rows) == _MAX_WAITING:
            self.skip("it does not keep up")
        self._rows.append(row)
        self._arrived.set()

    def close(self) -> None:
        self._rows.append(None)
        self._arrived.set()
        self._thread.join(_CLOSING_SECONDS)

    def skip(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("%s misses some rows: %s. The run goes on.", self._destination, cause)

    def _run(self) -> None:
        while self._arrived.wait():
            self._arrived.clear()
            while self._rows:
                if (row := self._rows.popleft()) is None:
                    return
                try:
                    self.deliver(row)
                except OSError as error:
                    self.skip(str(error.strerror).lower())
