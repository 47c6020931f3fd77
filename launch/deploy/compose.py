"""Compose files, for one host or for each of several, and Swarm stacks, which share their format."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...protocol.errors import InputError
from ...protocol.net.address import Address
from ...protocol.wire.messages import COORDINATOR
from .names import digest
from .placement import Placement
from .services import (
    ATTEMPTS,
    INSIDE,
    JOB,
    KEYS,
    OUT,
    PROBE_SECONDS,
    STARTUP_SECONDS,
    STATE,
    USER,
    Job,
    Service,
    literal,
)

Document = dict[str, Any]


def for_one_host(job: Job, services: Sequence[Service], owner: str) -> Document:
    """`owner` is the UID:GID of the keys."""
    entries = {}
    for service in services:
        entry = entries[service.name] = _composed(job, service, service.environment_by_name(job.port), owner)
        if service.role == COORDINATOR:
            _publish(job, entry, lambda address: f"{address}:{address.port}")
    return _document(services, entries)


def for_each_host(
    job: Job, services: Sequence[Service], placement: Placement, owner: str
) -> dict[str, Document]:
    """The services use their host's own network, and consecutive ports on it."""
    hosted: dict[str, list[Service]] = {}
    reached = {}
    for service in services:
        host = str(service.host)
        others = hosted.setdefault(host, [])
        address = reached[service.role] = Address(placement.addresses[host], job.port + len(others))
        others.append(service)
        if address.port > 65535:
            raise InputError(f"The ports of {host}'s services run past 65535. Give a lower --port.")
        for option, server in job.servers.items():
            if (host, address.port) == (placement.hosts[COORDINATOR], server.port):
                raise InputError(f"Port {server.port} of {host} is {service.name}'s. Give another {option}.")

    def entry(service: Service) -> Document:
        made = _composed(
            job, service, service.environment(reached[COORDINATOR], reached[service.role]), owner
        )
        if service.role == COORDINATOR:
            made["command"] += [f"{option}={address}" for option, address in job.servers.items()]
        return {**made, "network_mode": "host"}

    return {host: _document(own, {s.name: entry(s) for s in own}) for host, own in hosted.items()}


def for_swarm(
    job: Job, services: Sequence[Service], images: Mapping[str, str], read_secret: Callable[[str], bytes]
) -> Document:
    entries = {}
    for service in services:
        entry = entries[service.name] = _entry(service, service.environment_by_name(job.port))
        entry["image"], entry["user"] = images[service.name], f"{USER}:{USER}"
        # A stack ignores the key `tmpfs`.
        entry["volumes"].append({"type": "tmpfs", "target": "/tmp"})
        entry["secrets"] = [
            {"source": file, "uid": str(USER), "gid": str(USER), "mode": 0o400} for file in entry["secrets"]
        ]
        entry["deploy"] = {
            # A virtual address would hide a broken link, and drop an idle one.
            "endpoint_mode": "dnsrr",
            "placement": {"constraints": [f"node.hostname == {service.host}"]},
            "restart_policy": {
                "condition": "on-failure",
                "delay": "1s",
                **({} if job.paced else {"max_attempts": ATTEMPTS}),
            },
        }
        if service.role == COORDINATOR:
            entry["volumes"].append({"type": "volume", "source": job.result, "target": OUT})
            _publish(job, entry, lambda at: {"target": at.port, "published": at.port, "mode": "host"})
    document = _document(services, entries)
    for file, secret in document["secrets"].items():
        # Swarm cannot change a secret, so new content needs a new name.
        secret["name"] = f"{job.name}-{file.rpartition('.')[0]}-{digest(read_secret(file))}"
    return {"version": "3.8", **document}


def _publish(job: Job, entry: Document, port: Callable[[Address], object]) -> None:
    """A published port arrives at the container's own address, and never on its loopback."""
    for option, address in job.servers.items():
        entry["command"].append(f"{option}=0.0.0.0:{address.port}")
        entry.setdefault("ports", []).append(port(address))


def _entry(service: Service, environment: Mapping[str, str]) -> Document:
    state = {"type": "volume", "source": f"{service.name}-state", "target": STATE}
    required = {name: f"${{{name}:?set it before starting}}" for name in service.variables}
    return {
        "command": literal(service.arguments),
        "environment": {**environment, **required},
        "secrets": list(service.secrets.values()),
        "volumes": [state] if service.checkpoints else [],
        "healthcheck": {
            "test": ["CMD", *service.health_check],
            "interval": f"{PROBE_SECONDS}s",
            "timeout": f"{PROBE_SECONDS}s",
            "retries": 3,
            "start_period": f"{STARTUP_SECONDS}s",
        },
        "stop_grace_period": f"{service.grace}s",
        "read_only": True,
        "cap_drop": ["ALL"],
        "logging": {"driver": "local"},
    }


def _composed(job: Job, service: Service, environment: Mapping[str, str], owner: str) -> Document:
    entry = _entry(service, environment)
    for name in service.reads:
        entry["volumes"].append(
            {"type": "bind", "source": f"./{JOB}/{name}", "target": str(INSIDE / name), "read_only": True}
        )
    if service.role == COORDINATOR:
        entry["volumes"].append({"type": "bind", "source": f"./{job.result}", "target": OUT})
    return {
        "image": job.image,
        **entry,
        # Compose mounts a secret as the file that it is, so only that file's owner can read it.
        "user": f"${{KOOPMESH_USER:-{owner}}}",
        "tmpfs": ["/tmp"],
        "security_opt": ["no-new-privileges:true"],
        "restart": "on-failure" if job.paced else f"on-failure:{ATTEMPTS}",
    }


def _document(services: Sequence[Service], entries: Mapping[str, Document]) -> Document:
    mounts = [mount for entry in entries.values() for mount in entry["volumes"]]
    volumes: Document = {mount["source"]: {} for mount in mounts if mount["type"] == "volume"}
    return {
        "services": dict(entries),
        "secrets": {file: {"file": f"./{KEYS}/{file}"} for s in services for file in s.secrets.values()},
        **({"volumes": volumes} if volumes else {}),
    }
