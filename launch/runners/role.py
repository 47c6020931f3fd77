"""The options, start-up and error reporting that `koopmesh agent`, `plant` and `coordinator` share."""

# `option` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

import os
import resource
import signal
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...protocol.errors import InputError, KoopmeshError
from ...protocol.net.address import ANY_LOCAL_PORT, COORDINATOR_PORT, LOOPBACK, Address
from ..wiring.options import PATH, Group, option
from .signals import exit_on_signal

if TYPE_CHECKING:
    from ...protocol.net.transport import NetworkSettings

ENVIRONMENT = {
    name: f"KOOPMESH_{name.upper().replace('-', '_')}"
    for name in ("coordinator", "bind", "advertise", "key", "allow", "insecure", "state", "health-file")
}
"""The options that a variable can stand in for."""


def variable(name: str) -> dict[str, Any]:
    """The keys that let an environment variable stand in for an option."""
    return {"envvar": ENVIRONMENT[name], "show_envvar": True}


@dataclass(frozen=True)
class Access(Group):
    """How to reach a coordinator."""

    parameter = "access"
    coordinator: str | None = option(
        metavar="HOST[:PORT]",
        help=f"Where it is.  [default: {LOOPBACK}:{COORDINATOR_PORT}]",
        **variable("coordinator"),
    )
    key: Path | None = option(type=PATH, metavar="FILE", help="This service's secret key.", **variable("key"))
    allow: Path | None = option(
        type=PATH, metavar="FILE", help="The allow-list of public keys.", **variable("allow")
    )
    insecure: bool = option(False, help="Allow plain text off loopback.", **variable("insecure"))

    def network(
        self, bind: Address = ANY_LOCAL_PORT, advertise: str | None = None, run: str = ""
    ) -> "NetworkSettings":
        from ...protocol.net.keys import load_keys
        from ...protocol.net.transport import NetworkSettings

        if (self.key is None) != (self.allow is None):
            raise click.UsageError("--key and --allow go together. Give both.")
        return NetworkSettings(
            coordinator=Address.parse(self.coordinator or LOOPBACK, COORDINATOR_PORT),
            bind=bind,
            advertise=Address.parse(advertise) if advertise else None,
            keys=load_keys(self.key, self.allow) if self.key and self.allow else None,
            insecure=self.insecure,
            run=run,
        )


@dataclass(frozen=True)
class Role(Group):
    parameter = "role"
    model: Path | None = option(type=PATH, metavar="MODEL", help="Estimate with this model.")
    spec: Path | None = option(type=PATH, metavar="PLANT.toml", help="Identify this plant.")
    bind: str | None = option(
        metavar="HOST[:PORT]", help=f"Where to listen.  [default: {LOOPBACK}]", **variable("bind")
    )
    advertise: str | None = option(
        metavar="HOST[:PORT]", help="Where the others find this role, if not there.", **variable("advertise")
    )
    state: Path | None = option(
        type=PATH, metavar="DIR", help="A folder for checkpoints.", **variable("state")
    )
    health_file: Path | None = option(
        type=PATH, metavar="FILE", help="A file to touch, for `koopmesh health`.", **variable("health-file")
    )
    run_id: str = option("", default="", hidden=True)
    lifeline: int | None = option(type=int, hidden=True)
    """A socket whose other end the local launcher holds."""

    def __post_init__(self) -> None:
        if (self.model is None) == (self.spec is None):
            raise click.UsageError("Give --model to estimate or --spec to identify, and not both.")

    def pulse(self) -> None:
        """Leave the sign of life that `koopmesh health` looks for."""
        if self.health_file:
            # If it cannot be written, the health check says so.
            with suppress(OSError):
                self.health_file.touch()

    @contextmanager
    def playing(
        self, access: Access, members: Sequence[str], default_port: int = 0
    ) -> Iterator["NetworkSettings"]:
        """Set the process up. An error goes to the launcher or, without one, to the coordinator too."""
        from ...protocol.net.client import report_failure

        if self.lifeline is None:
            exit_on_signal()
        allow_many_files()
        lifeline = None if self.lifeline is None else _hold(self.lifeline, 3.0 if members else 30.0)
        network = access.network(
            Address.parse(self.bind or LOOPBACK, default_port), self.advertise, self.run_id
        )
        try:
            yield network
        except KoopmeshError as error:
            if lifeline:
                with suppress(OSError):
                    lifeline.sendall(str(error).encode(errors="replace"))
                raise SystemExit(2 if isinstance(error, InputError) else 1) from None
            if members:
                with suppress(KoopmeshError):
                    report_failure(network, members[0], error)
            raise


def allow_many_files() -> None:
    """The usual soft limit of 1,024, or 256, is too low for the sockets of a large plant."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (65536, 10240):
        with suppress(ValueError, OSError):
            limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            return resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, limit), hard))


def _hold(descriptor: int, grace: float) -> socket.socket:
    """End this process when the launcher ends, however it does, and whatever this one is busy with."""
    lifeline = socket.socket(fileno=descriptor)
    lifeline.set_inheritable(False)
    main = threading.get_ident()

    def watch() -> None:
        with suppress(OSError):
            lifeline.recv(1)
        signal.pthread_kill(main, signal.SIGTERM)
        time.sleep(grace)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    return lifeline
