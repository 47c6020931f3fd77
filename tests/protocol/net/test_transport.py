"""Host names are answered by a made-up name server, whose answers all lie on loopback."""

import socket
import threading
from contextlib import ExitStack

import pytest
import zmq

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.net.address import Address
from koopmesh.protocol.net.transport import NetworkSettings, Transport
from support.processes import free_port, until


class Site:
    def __init__(self, stack):
        self.names, self.heard, self.port = {}, set(), free_port()
        self.released = threading.Event()
        stack.callback(self.released.set)
        self._stack, self._publishers = stack, {}
        self._context = stack.enter_context(zmq.Context())
        self.transport = stack.enter_context(Transport(NetworkSettings(Address("localhost"), insecure=True)))
        self.listener = self.transport.socket(zmq.SUB, lambda events: self.heard.add(self.listener.recv()))
        self.listener.subscribe(b"")

    def look_up(self, name, *more):
        if name == b"stuck":
            self.released.wait()
        if name.decode() not in self.names:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [(None, None, None, None, (self.names[name.decode()], 0))]

    def start(self, name, host):
        publisher = self._publishers[name] = self._stack.enter_context(self._context.socket(zmq.PUB))
        publisher.linger = 0
        publisher.bind(f"tcp://{host}:{self.port}")
        self.names[name] = host

    def stop(self, name):
        del self.names[name]
        self._publishers.pop(name).close()

    def connect(self, *names):
        for name in names:
            self.transport.connect(self.listener, name, Address(name, self.port))

    def turn(self):
        for name, publisher in self._publishers.items():
            publisher.send(f"{name} at {self.names[name]}".encode())
        self.transport.wait(0.01)
        return self.heard

    def hears(self, *words):
        until(lambda: self.turn() >= {word.encode() for word in words})


@pytest.fixture
def site(monkeypatch):
    with ExitStack() as stack:
        site = Site(stack)
        monkeypatch.setattr(socket, "getaddrinfo", site.look_up)
        yield site


def test_a_name_that_hangs_holds_up_no_other_and_a_late_one_is_found(site):
    site.start("a", "127.0.0.2")
    site.connect("stuck", "a", "late")
    site.hears("a at 127.0.0.2")
    site.start("late", "127.0.0.3")
    site.hears("late at 127.0.0.3")


def test_links_follow_names_that_move_or_take_each_others_address(site):
    site.start("a", "127.0.0.2")
    site.start("b", "127.0.0.3")
    site.connect("a", "b")
    site.hears("a at 127.0.0.2", "b at 127.0.0.3")
    site.stop("a")
    site.stop("b")
    for _ in range(20):
        site.turn()
    site.start("a", "127.0.0.4")
    site.start("b", "127.0.0.2")
    site.hears("a at 127.0.0.4", "b at 127.0.0.2")


def test_plain_text_is_for_loopback_unless_asked_for():
    local = Address("127.0.0.1", 1)
    for host in ("127.0.0.1", "127.3.2.1", "::1", "localhost"):
        NetworkSettings(local).check(Address(host))
    for host in ("0.0.0.0", "::", "192.0.2.1", "localhost.example", "127.0.0.1.example"):
        with pytest.raises(InputError, match="--insecure"):
            NetworkSettings(local).check(Address(host))
        NetworkSettings(local, insecure=True).check(Address(host))
