"""Send one message to a coordinator without joining its run: a status query, or a report of a failure."""

import json
from time import monotonic
from typing import Any

import zmq

from ..errors import InputError, KoopmeshError, ProtocolError, RunError
from ..wire.codec import Codec
from ..wire.messages import COORDINATOR, OBSERVER, Failure, Query, Status
from .transport import NetworkSettings, Transport


def ask_status(network: NetworkSettings, timeout: float) -> Any:
    """What the coordinator would write to status.json."""
    codec, end = Codec(OBSERVER, ""), monotonic() + timeout
    with Transport(network) as transport:
        socket = transport.socket(zmq.DEALER, lambda events: None)
        transport.connect_directly(socket, COORDINATOR, network.coordinator)
        socket.send(codec.encode(Query()))
        while socket.poll(int(max(end - monotonic(), 0) * 1000)):
            envelope = codec.admit(socket.recv())
            if envelope and isinstance(envelope.message, Status):
                try:
                    return json.loads(envelope.message.document)
                except (ValueError, RecursionError):
                    raise ProtocolError(f"{network.coordinator}: the status is malformed.") from None
    raise RunError(
        f"{network.coordinator}: no coordinator answered within {timeout:g} s. "
        "Check the address, that it is running, and that the key is on its allow-list."
    )


def report_failure(network: NetworkSettings, role: str, error: KoopmeshError) -> None:
    """Tell the coordinator why a member gives up, if it can be reached within a second."""
    with Transport(network) as transport:
        socket = transport.socket(zmq.DEALER, lambda events: None)
        socket.set(zmq.LINGER, 1000)
        transport.connect_directly(socket, COORDINATOR, network.coordinator)
        socket.send(Codec(role, "", network.run).encode(Failure(str(error), isinstance(error, InputError))))
