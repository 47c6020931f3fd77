"""The address of an OPC UA server or an MQTT broker, and what a connection to one reports."""

import logging
import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..errors import InputError, KoopmeshError, RunError
from ..extras import require
from ..net.address import LOOPBACK, Address
from .secrets import refuse_credentials

CONNECT_SECONDS = 10.0
RETRY_SECONDS = 1.0

_PORTS = {"opc.tcp": 4840, "mqtt": 1883, "mqtts": 8883}
_PLAIN_PASSWORD = "KOOPMESH_ALLOW_PLAIN_PASSWORD"

log = logging.getLogger(__name__)


class Endpoint(NamedTuple):
    scheme: str
    address: Address
    path: str = ""

    @classmethod
    def parse(cls, url: str, option: str) -> "Endpoint":
        """Read the URL given as `option`. No error repeats it, because it may hold a password."""
        refuse_credentials([url])
        scheme, _, rest = url.partition("://")
        place, slash, path = rest.partition("/")
        scheme = scheme.lower()
        try:
            address = Address.parse(place, _PORTS[scheme])
        except (KeyError, InputError):
            address = None
        if address is None or not address.port or "?" in path or "#" in path:
            raise InputError(
                f"{option}: this URL is not opc.tcp://HOST[:PORT][/PATH], mqtt://HOST[:PORT] or "
                "mqtts://HOST[:PORT]."
            )
        endpoint = cls(scheme, address, slash + path if scheme == "opc.tcp" else "")
        if path and not endpoint.is_opcua:
            raise InputError(f'{option}: an MQTT URL has no path. Set topic = "…/{{column}}" under [mqtt].')
        require("opcua" if endpoint.is_opcua else "mqtt", f"{option} {scheme}://…")
        return endpoint

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}{self.path}"

    @property
    def is_opcua(self) -> bool:
        return self.scheme == "opc.tcp"

    def check_plain_password(self, remedy: str) -> None:
        """Call it before sending a password over a link that is neither encrypted nor verified."""
        if not self.address.is_loopback and os.environ.get(_PLAIN_PASSWORD) != "1":
            raise InputError(
                f"{self}: the password would cross the network unprotected. {remedy}, or set "
                f"{_PLAIN_PASSWORD}=1 if the network is trusted."
            )


def listening_address(text: str) -> Address:
    """Read [HOST:]PORT, where the host is loopback by default."""
    return Address.parse(f"{LOOPBACK}:{text}" if text.isdecimal() else text)


class Link(ABC):
    """The state of a connection that a thread of its own keeps up. Each change is logged once."""

    def __init__(self, endpoint: Endpoint, purpose: str, lost: Callable[[], None] | None = None) -> None:
        self.endpoint, self._purpose, self._lost = endpoint, purpose, lost
        self._tried = threading.Event()
        self._trouble: KoopmeshError | None = None
        self._watched = False

    @abstractmethod
    def close(self) -> None: ...

    @property
    def connected(self) -> bool:
        return self._tried.is_set() and self._trouble is None

    def up(self) -> None:
        if self._trouble and self._watched:
            log.info("%s: connected, for %s.", self.endpoint, self._purpose)
        self._trouble = None
        self._tried.set()

    def down(self, cause: str) -> None:
        self._note(RunError(f"{self.endpoint}: {cause}."))

    def refused(self, cause: str) -> None:
        """Record a failure that will last until somebody changes a setting."""
        self._note(InputError(f"{self.endpoint}: {cause}"))

    def verify(self, patience: float = CONNECT_SECONDS) -> None:
        """Raise unless it connects. A server that is just starting gets `patience` seconds."""
        end = time.monotonic() + patience
        if not self._tried.wait(6 * CONNECT_SECONDS):
            self.down("there is no answer")
        while isinstance(self._trouble, RunError) and time.monotonic() < end:
            time.sleep(0.05)
        if isinstance(trouble := self._trouble, RunError):
            raise InputError(f"{trouble} Check the address, and that the server is running.")
        if trouble:
            raise trouble

    def watch(self, strict: bool) -> None:
        """Log from now on. `strict` waits for the first attempt, and raises if that is refused."""
        if strict and self._tried.wait(CONNECT_SECONDS) and isinstance(self._trouble, InputError):
            raise self._trouble
        self._watched = True
        if self._trouble:
            self._warn(self._trouble)

    def _note(self, trouble: KoopmeshError) -> None:
        before, self._trouble = self._trouble, trouble
        if self._lost:
            self._lost()
        news = before is None or (isinstance(trouble, InputError) and str(trouble) != str(before))
        if news and self._watched:
            self._warn(trouble)
        self._tried.set()

    def _warn(self, trouble: KoopmeshError) -> None:
        log.warning("%s Trying again, for %s.", trouble, self._purpose)


def describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "there is no answer"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return "the connection is lost"
