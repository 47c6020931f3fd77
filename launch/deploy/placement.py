"""Which host runs which role."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from ...protocol.errors import InputError, suggest
from ...protocol.net.address import Address
from ...protocol.spec.section import Section
from ...protocol.wire.messages import COORDINATOR, PLANT, agent_role

_HOST = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_.-]{0,61}[A-Za-z0-9])?")


@dataclass(frozen=True)
class Placement:
    hosts: Mapping[str, str]
    """By role."""
    addresses: Mapping[str, str]
    """By host: the name or IP address at which the others reach it."""


def load_placement(path: Path, subsystems: Collection[str]) -> Placement:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the hosts: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML in UTF-8: {error}.") from None
    top = Section(document, str(path), keys=("hosts", "addresses", COORDINATOR, PLANT))
    listed, hosts = top.section("hosts"), dict[str, str]()
    for host in listed.raw:
        if not _HOST.fullmatch(host):
            listed.fail(host, "this is not a host's name. Use up to 63 letters, digits, dots and dashes.")
        for name in listed.names(host) or ():
            if name not in subsystems:
                listed.fail(host, f"there is no subsystem {name!r}. {suggest(name, subsystems)}")
            if (other := hosts.setdefault(agent_role(name), host)) != host:
                listed.fail(host, f"{name!r} is on {other} too. Remove one.")
    if missing := [name for name in subsystems if agent_role(name) not in hosts]:
        more = f" and {len(missing) - 1} more" if missing[1:] else ""
        listed.fail("", f'no host has {missing[0]!r}{more}. Under [hosts], write HOST = ["{missing[0]}", …].')
    hosts[COORDINATOR] = top.text(COORDINATOR, listed.raw) or next(iter(listed.raw))
    hosts[PLANT] = top.text(PLANT, listed.raw) or hosts[COORDINATOR]
    given = top.section("addresses", listed.raw)
    return Placement(hosts, {host: _address(given, host, len(listed.raw) > 1) for host in listed.raw})


def _address(given: Section, host: str, shared: bool) -> str:
    text = given.text(host) or host
    try:
        address = Address.parse(f"[{text}]" if text.count(":") > 1 and "[" not in text else text)
    except InputError:
        given.fail(host, f"{text!r} is not an address. Give a name or an IP address.")
    if address.port:
        given.fail(host, "an address takes no port. Choose the ports with --port.")
    if address.is_wildcard or (shared and address.is_loopback):
        given.fail(host, f"the other hosts cannot reach {text}. Give its address on their network.")
    return address.host
