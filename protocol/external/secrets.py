"""Read credentials for OPC UA, MQTT and HTTP from the environment. No error message repeats one."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError

SECRETS = (
    "KOOPMESH_OPCUA_USERNAME",
    "KOOPMESH_OPCUA_PASSWORD",
    "KOOPMESH_MQTT_USERNAME",
    "KOOPMESH_MQTT_PASSWORD",
    "KOOPMESH_SERVE_USERNAME",
    "KOOPMESH_SERVE_PASSWORD",
    "KOOPMESH_PRIVATE_KEY_PASSWORD",
    "KOOPMESH_HTTP_TOKEN",
)
"""Each holds its value, or NAME_FILE holds the path of a file that does."""

CERTIFICATES = (
    "KOOPMESH_OPCUA_SERVER_CERTIFICATE",
    "KOOPMESH_OPCUA_CERTIFICATE",
    "KOOPMESH_OPCUA_PRIVATE_KEY",
    "KOOPMESH_MQTT_CA",
    "KOOPMESH_MQTT_CERTIFICATE",
    "KOOPMESH_MQTT_PRIVATE_KEY",
    "KOOPMESH_SERVE_CERTIFICATE",
    "KOOPMESH_SERVE_PRIVATE_KEY",
)
"""Each holds a path."""

_MAX_BYTES = 2**20
_CREDENTIALS = re.compile(
    r"(?:^|=)(?!file:)[a-z][a-z0-9.+-]*://.*(?:@|[?&;#](?:pass|pwd|token|key|secret))", re.I | re.S
)


def secret(name: str) -> str | None:
    value, stored = os.environ.get(name), file_content(f"{name}_FILE")
    if stored is None:
        return value or None
    if value:
        raise InputError(f"Both {name} and {name}_FILE are set. Unset one.")
    try:
        value = stored.decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        value = ""
    if not value:
        raise InputError(f"The file in {name}_FILE is empty, or is not UTF-8 text.")
    return value


def login(prefix: str) -> tuple[str | None, str | None]:
    """The user name and the password in PREFIX_USERNAME and PREFIX_PASSWORD."""
    username, password = secret(f"{prefix}_USERNAME"), secret(f"{prefix}_PASSWORD")
    if password and not username:
        raise InputError(f"{prefix}_PASSWORD is set, and {prefix}_USERNAME is not. Set both.")
    return username, password


def file_content(name: str) -> bytes | None:
    """What is in the file that a variable names."""
    if not (path := os.environ.get(name)):
        return None
    try:
        with Path(path).open("rb") as file:
            return file.read(_MAX_BYTES)
    except OSError as error:
        # The path is left out, since it may be the secret itself, put in the wrong variable.
        raise InputError(f"Cannot read the file in {name}: {error.strerror}. Set it to a path.") from None


def refuse_credentials(arguments: Iterable[str]) -> None:
    """Refuse a URL that holds a password, because anyone on a machine can read a process's arguments."""
    if any(_CREDENTIALS.search(argument) for argument in arguments):
        raise InputError(
            "A URL must not hold a user name or a password, since `ps` shows it to everyone. Take them out, "
            "and set KOOPMESH_OPCUA_USERNAME and KOOPMESH_OPCUA_PASSWORD, or KOOPMESH_MQTT_USERNAME and "
            "KOOPMESH_MQTT_PASSWORD."
        )
