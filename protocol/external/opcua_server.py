"""koopmesh's own OPC UA server: variables that clients can read and subscribe to, and never write."""

import asyncio
import hmac
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import Node, Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from ..errors import InputError
from ..net.address import Address
from .endpoint import describe
from .identity import load_identity
from .opcua import Background
from .secrets import login

_NAMESPACE = ua.Int16(2)
_MAX_WAITING = 64
_POLL_SECONDS = 0.01
_SECURED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


class Variable(NamedTuple):
    folder: str
    name: str
    kind: ua.VariantType = ua.VariantType.Double


class Update(NamedTuple):
    time: datetime
    values: Sequence[tuple[float | str, int]]
    """For each variable, its value and its status code."""
    keys: Sequence[str] | None = None
    """The variables that the values are for, unless that is all of them."""


class _Users(UserManager):
    def __init__(self, username: str | None, password: str | None) -> None:
        self._login = f"{username}\0{password}".encode() if username else None

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        """Check the login. No user gets the administrator's role, which would allow writing."""
        known = not self._login or hmac.compare_digest(f"{username}\0{password}".encode(), self._login)
        return User(role=UserRole.User) if known else None


class ServerSettings:
    """The server's address, certificate and login. The constructor refuses an unsafe combination."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.identity = load_identity("KOOPMESH_SERVE")
        self.username, self.password = login("KOOPMESH_SERVE")
        if self.username and not self.password:
            raise InputError("KOOPMESH_SERVE_USERNAME is set, and KOOPMESH_SERVE_PASSWORD is not. Set both.")
        if not address.is_loopback and not (self.identity and self.password):
            raise InputError(
                f"An OPC UA server on {address.host} is open to the network. Set KOOPMESH_SERVE_CERTIFICATE, "
                "KOOPMESH_SERVE_PRIVATE_KEY, KOOPMESH_SERVE_USERNAME and KOOPMESH_SERVE_PASSWORD, or "
                "serve on loopback."
            )


class VariableServer:
    """Each variable is `ns=2;s=KEY`, in a folder under Objects. It is listening once it is made."""

    def __init__(self, settings: ServerSettings, namespace: str, variables: Mapping[str, Variable]) -> None:
        self._settings, self._namespace, self._variables = settings, namespace, variables
        self._updates: deque[Update] = deque(maxlen=_MAX_WAITING)
        self._started = threading.Event()
        self._failure: Exception | None = None
        self.url = ""
        self._background = Background(self._serve())
        self._started.wait()
        if isinstance(self._failure, OSError):
            raise InputError(
                f"Cannot serve OPC UA on {settings.address}: {describe(self._failure)}. Choose another port."
            )
        if self._failure:
            raise self._failure

    def update(self, update: Update) -> None:
        """Queue new values without waiting. If the server falls behind, the oldest update is dropped."""
        self._updates.append(update)

    def close(self) -> None:
        self._background.close()

    async def _serve(self) -> None:
        try:
            server = await self._configure()
            nodes = await self._populate(server)
            await server.start()
            port = server.bserver.port if server.bserver else 0
            self.url = f"opc.tcp://{Address(self._settings.address.host, port)}"
        except Exception as error:
            self._failure = error
            return
        finally:
            self._started.set()
        try:
            while True:
                while self._updates:
                    await self._write(server, nodes, self._updates.popleft())
                await asyncio.sleep(_POLL_SECONDS)
        finally:
            await server.stop()

    async def _configure(self) -> Server:
        settings = self._settings
        server = Server(user_manager=_Users(settings.username, settings.password))
        server.set_server_name("koopmesh")
        await server.init()
        await server.set_application_uri(settings.identity.uri if settings.identity else "urn:koopmesh")
        await server.register_namespace(self._namespace)
        server.set_endpoint(f"opc.tcp://{settings.address}")
        server.set_security_policy(_SECURED if settings.identity else [ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens(
            [ua.UserNameIdentityToken if settings.username else ua.AnonymousIdentityToken]
        )
        if settings.identity:
            server.iserver.certificate = settings.identity.certificate
            server.iserver.private_key = settings.identity.key
        return server

    async def _populate(self, server: Server) -> dict[str, ua.NodeId]:
        folders: dict[str, Node] = {}
        nodes = {}
        nothing = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadWaitingForInitialData)))
        for key, (folder, name, kind) in self._variables.items():
            if folder not in folders:
                folders[folder] = await server.nodes.objects.add_folder(
                    ua.NodeId(ua.Int32(len(folders) + 1), _NAMESPACE), ua.QualifiedName(folder, _NAMESPACE)
                )
            node = ua.NodeId(ua.String(key), _NAMESPACE)
            blank = ua.Variant("" if kind is ua.VariantType.String else 0.0, kind)
            await folders[folder].add_variable(node, ua.QualifiedName(name, _NAMESPACE), blank)
            await server.write_attribute_value(node, nothing)
            nodes[key] = node
        return nodes

    async def _write(self, server: Server, nodes: Mapping[str, ua.NodeId], update: Update) -> None:
        now = datetime.now(UTC)
        for key, (value, status) in zip(update.keys or nodes, update.values, strict=True):
            node, variable = nodes[key], self._variables[key]
            variant, code = ua.Variant(value, variable.kind), ua.StatusCode(ua.UInt32(status))
            await server.write_attribute_value(node, ua.DataValue(variant, code, update.time, now))  # type: ignore[arg-type]
