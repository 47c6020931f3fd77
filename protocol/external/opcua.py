"""A session with an OPC UA server. It runs in a background thread and reconnects after a failure."""

import asyncio
import logging
import threading
from abc import abstractmethod
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.ua.uaerrors import UaStatusCodeError

from ..errors import InputError
from .endpoint import CONNECT_SECONDS, RETRY_SECONDS, Endpoint, Link, describe
from .identity import der, load_certificate, load_identity
from .nodes import NodeName
from .secrets import login

NUMBERS = frozenset(ua.VariantType(number) for number in range(1, 12))
"""Boolean, the integers, Float and Double."""

_CLOSING_SECONDS = 5.0
_CANCEL_AGAIN_SECONDS = RETRY_SECONDS / 2
"""This is long enough to disconnect, and too short to connect again."""

_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_SECURE = "Set KOOPMESH_OPCUA_SERVER_CERTIFICATE, KOOPMESH_OPCUA_CERTIFICATE and KOOPMESH_OPCUA_PRIVATE_KEY."
_REFUSALS = {
    ("BadUserAccessDenied", "BadIdentityToken"): "Check KOOPMESH_OPCUA_USERNAME and KOOPMESH_OPCUA_PASSWORD.",
    ("BadSecurity", "BadCertificate"): "Have the server trust KOOPMESH_OPCUA_CERTIFICATE.",
}

# asyncua logs whole requests, and a traceback for every failed attempt.
logging.getLogger("asyncua").addHandler(logging.NullHandler())
logging.getLogger("asyncua").propagate = False


class Refusal(Exception):
    """The server answers, but a wrong setting prevents the session."""


class Background:
    """Runs one coroutine on a thread of its own."""

    def __init__(self, work: Coroutine[Any, Any, None]) -> None:
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda loop, context: None)
        self._task = self._loop.create_task(work)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._cancel)
        self._thread.join(_CLOSING_SECONDS)

    def _cancel(self) -> None:
        # asyncua, and `wait_for` before Python 3.12, can swallow a cancellation.
        if self._task.cancel():
            self._loop.call_later(_CANCEL_AGAIN_SECONDS, self._cancel)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop), suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)


class Session(Link):
    """Connects, finds the nodes and calls `work`, and does it all again whenever that fails."""

    def __init__(
        self,
        endpoint: Endpoint,
        purpose: str,
        nodes: Mapping[str, str],
        lost: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(endpoint, purpose, lost)
        self._named = nodes
        self._nodes = {column: NodeName.parse(column, text) for column, text in nodes.items()}
        self._username, self._password = login("KOOPMESH_OPCUA")
        self._identity = load_identity("KOOPMESH_OPCUA")
        self._trusted = load_certificate("KOOPMESH_OPCUA_SERVER_CERTIFICATE")
        if (self._identity is None) != (self._trusted is None):
            raise InputError(
                "An encrypted OPC UA session needs the server's certificate and one of its own. " + _SECURE
            )
        self._check_password(endpoint)
        self._background = Background(self._keep_up())

    @abstractmethod
    async def work(self, client: Client, nodes: Mapping[str, ua.NodeId]) -> None:
        """Call `up`, and use the session until it fails."""

    def close(self) -> None:
        self._background.close()

    def place(self, column: str) -> str:
        return f"the node {self._named[column]!r} of {column!r}"

    @asynccontextmanager
    async def visit(self, endpoint: Endpoint) -> AsyncIterator[Client]:
        """A short session with another server, under the same login."""
        self._check_password(endpoint)
        client = _new_client(endpoint)
        try:
            await self._secure(client)
            await client.connect()
            yield client
        finally:
            await _disconnect(client)

    def _check_password(self, endpoint: Endpoint) -> None:
        if self._password and not self._identity:
            endpoint.check_plain_password("Set KOOPMESH_OPCUA_SERVER_CERTIFICATE")

    async def _keep_up(self) -> None:
        while True:
            client = _new_client(self.endpoint)
            try:
                await self._secure(client)
                await client.connect()
                await self.work(client, await self._resolve(client))
            except Refusal as refusal:
                self.refused(str(refusal))
            except UaStatusCodeError as error:
                name = ua.StatusCode(error.code).name
                if remedy := next(
                    (text for names, text in _REFUSALS.items() if name.startswith(names)), None
                ):
                    self.refused(f"the server refuses the session ({name}). {remedy}")
                else:
                    self.down(f"the server answers {name}")
            except Exception as error:  # asyncua's errors for a broken link share no base class.
                self.down(describe(error))
            finally:
                await _disconnect(client)
            await asyncio.sleep(RETRY_SECONDS)

    async def _secure(self, client: Client) -> None:
        """Take the best policy on offer. Only the holder of the trusted certificate can decrypt it."""
        if self._username:
            client.set_user(self._username)
            client.set_password(self._password or "")
        offers = await client.connect_and_get_server_endpoints()
        if not (self._identity and self._trusted):
            if not any(offer.SecurityMode == ua.MessageSecurityMode.None_ for offer in offers):
                raise Refusal(f"the server takes only secured sessions. {_SECURE}")
            return
        mode, trusted = ua.MessageSecurityMode.SignAndEncrypt, self._trusted
        usable = [
            (policy, offer)
            for policy in _POLICIES
            for offer in offers
            if (offer.SecurityMode, offer.SecurityPolicyUri) == (mode, policy.URI)
        ]
        if not usable:
            raise Refusal("the server offers no SignAndEncrypt endpoint with a SHA-256 policy. Enable one.")
        policy, offer = usable[0]
        # The certificates of its issuers may follow the server's own.
        if not (offer.ServerCertificate or b"").startswith(der(trusted)):
            raise Refusal(
                "the server's certificate is not the one in KOOPMESH_OPCUA_SERVER_CERTIFICATE. If it has "
                "been renewed, get the new one from the server's administrator."
            )
        if not trusted.not_valid_before_utc <= datetime.now(UTC) <= trusted.not_valid_after_utc:
            raise Refusal(
                f"the server's certificate is valid only from {trusted.not_valid_before_utc:%Y-%m-%d} to "
                f"{trusted.not_valid_after_utc:%Y-%m-%d}. Have it renewed."
            )
        client.application_uri = self._identity.uri
        secured: Any = policy(der(trusted), self._identity.certificate, self._identity.key, mode)
        client.security_policy = secured
        client.uaclient.set_security(secured)

    async def _resolve(self, client: Client) -> dict[str, ua.NodeId]:
        """A namespace's index can change when the server restarts, so it is looked up for each session."""
        namespaces, nodes = await client.get_namespace_array(), {}
        for column, name in self._nodes.items():
            if (node := name.resolve(namespaces)) is None:
                raise Refusal(
                    f"there is no namespace {name.namespace!r}. The server has {', '.join(namespaces[:12])}."
                )
            nodes[column] = node
        return nodes


def _new_client(endpoint: Endpoint) -> Client:
    client = Client(str(endpoint), timeout=CONNECT_SECONDS, watchdog_intervall=CONNECT_SECONDS / 2)
    client.name = client.description = "koopmesh"
    client.session_timeout = 60_000
    return client


async def _disconnect(client: Client) -> None:
    with suppress(Exception):
        await asyncio.wait_for(client.disconnect(), RETRY_SECONDS)
    client.disconnect_socket()
