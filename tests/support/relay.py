"""A TCP relay on loopback, to put between two of a test's own processes."""

import selectors
import socket
import threading
from contextlib import suppress


class Relay:
    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.carried = bytearray()
        self.silent = False
        """While set, bytes vanish and nothing is closed. A connection that has lost any stays dead."""
        self._closing = False
        self._thread = threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._closing = True
        self._thread.join()

    def _serve(self):
        other_end, dead = {}, set()
        with selectors.DefaultSelector() as selector, self._listener:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self._closing:
                for key, _ in selector.select(0.05):
                    if key.fileobj is self._listener:
                        self._accept(selector, other_end)
                        continue
                    source, sink, data = key.fileobj, other_end[key.fileobj], b""
                    if self.silent:
                        dead |= {source, sink}
                    with suppress(OSError):
                        data = source.recv(65536)
                        if source not in dead:
                            self.carried += data
                            sink.sendall(data)
                    if not data:
                        selector.unregister(source)
                    if not data and source not in dead:
                        with suppress(OSError):
                            sink.shutdown(socket.SHUT_WR)
        for end in other_end:
            end.close()

    def _accept(self, selector, other_end):
        near = self._listener.accept()[0]
        try:
            far = socket.create_connection(self._target)
        except OSError:
            near.close()
            return
        for end, other in ((near, far), (far, near)):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            other_end[end] = other
            selector.register(end, selectors.EVENT_READ)
