"""Look up host names in background threads.

libzmq would look them up in its one I/O thread, at every attempt to reconnect. A stopped container's name is
gone, a name server may take seconds to say so, and every other link would stand still meanwhile.
"""

import logging
import socket
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import count

_RETRY_SECONDS = 0.25
_FAILURES_BEFORE_WARNING = 60

log = logging.getLogger(__name__)


class Resolver:
    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._asked: set[str] = set()
        self._answers: deque[tuple[str, str]] = deque()
        self._closed = threading.Event()
        self._lock = threading.Lock()

    def fileno(self) -> int:
        """A descriptor to poll, which is readable when there are answers."""
        return self._reader.fileno()

    def ask(self, name: str, pause: bool = False) -> None:
        """Look `name` up until it has an address, unless that is under way."""
        if name not in self._asked:
            self._asked.add(name)
            threading.Thread(target=self._look_up, args=(name, pause), daemon=True).start()

    def answers(self) -> Iterator[tuple[str, str]]:
        """Names and their IPv4 addresses."""
        with suppress(BlockingIOError):
            self._reader.recv(65536)
        while self._answers:
            name, address = self._answers.popleft()
            self._asked.discard(name)
            yield name, address

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._writer.close()
        self._reader.close()

    def _look_up(self, name: str, pause: bool) -> None:
        for failures in count():
            if self._closed.wait(_RETRY_SECONDS if failures or pause else 0):
                return
            try:
                address = socket.getaddrinfo(name.encode(), None, socket.AF_INET, socket.SOCK_STREAM)[0][4][0]
            except OSError as error:
                if failures == _FAILURES_BEFORE_WARNING:
                    log.warning("%s has no address: %s. Is it running? Still trying.", name, error.strerror)
                continue
            self._answers.append((name, str(address)))
            with self._lock, suppress(OSError):
                self._writer.send(b"!", socket.MSG_DONTWAIT)
            return
