"""The options, start-up and error reporting that `koopmesh agent`, `plant` and `coordinator` share."""

import os
import resource
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...protocol.errors import InputError, KoopmeshError
from ...protocol.net.address import ANY_LOCAL_PORT, COORDINATOR_PORT, LOOPBACK, Address
from ..wiring.options import PATH, Decorator, Group, group
from .signals import exit_on_signal

if TYPE_CHECKING:
    from ...protocol.net.transport import NetworkSettings

ENVIRONMENT = {
    name: f"KOOPMESH_{name.upper().replace('-', '_')}"
    for name in ("coordinator", "bind", "advertise", "key", "allow", "insecure", "state", "health-file")
}
"""The options that a variable can stand in for."""


def role_option(name: str, help: str, **keys: object) -> Decorator:
    return click.option(f"--{name}", envvar=ENVIRONMENT[name], show_envvar=True, help=help, **keys)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Access(Group):
    """How to reach a coordinator."""

    coordinator: str | None
    key: Path | None
    allow: Path | None
    insecure: bool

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


access_options = group(
    "access",
    Access,
    role_option(
        "coordinator", f"Where it is.  [default: {LOOPBACK}:{COORDINATOR_PORT}]", metavar="HOST[:PORT]"
    ),
    role_option("key", "This service's secret key.", type=PATH, metavar="FILE"),
    role_option("allow", "The allow-list of public keys.", type=PATH, metavar="FILE"),
    role_option("insecure", "Allow plain text off loopback.", is_flag=True),
)


@dataclass(frozen=True)
class Role(Group):
    model: Path | None
    spec: Path | None
    bind: str | None
    advertise: str | None
    state: Path | None
    health_file: Path | None
    run_id: str
    lifeline: int | None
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


def role_options(command: Callable[..., None]) -> Callable[..., None]:
    own = group(
        "role",
        Role,
        click.option("--model", type=PATH, metavar="MODEL", help="Estimate with this model."),
        click.option("--spec", type=PATH, metavar="PLANT.toml", help="Identify this plant."),
        role_option("bind", f"Where to listen.  [default: {LOOPBACK}]", metavar="HOST[:PORT]"),
        role_option("advertise", "Where the others find this role, if not there.", metavar="HOST[:PORT]"),
        role_option("state", "A folder for checkpoints.", type=PATH, metavar="DIR"),
        role_option("health-file", "A file to touch, for `koopmesh health`.", type=PATH, metavar="FILE"),
        click.option("--run-id", default="", hidden=True),
        click.option("--lifeline", type=int, hidden=True),
    )
    return own(access_options(command))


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
