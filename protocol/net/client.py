"""Talk to a coordinator without joining its run: a status query, a swap, or a report of a failure."""

import json
import secrets
from contextlib import suppress
from time import monotonic, sleep
from typing import Any

import zmq

from ..errors import InputError, KoopmeshError, ModelError, ProtocolError, RunError
from ..wire.codec import Codec
from ..wire.messages import COORDINATOR, MAX_SWAP, OBSERVER, Failure, Query, Status, SwapAnswer, piece_of
from .pub_sub import waiting_frames
from .transport import NOW, QUICK_LINK_TIMEOUT, NetworkSettings, Transport, notice_silence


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
    raise _no_answer(network, timeout)


def swap_model(network: NetworkSettings, packed: bytes, name: str, timeout: float) -> str:
    """Send a packed model, and wait for the outcome. `timeout` is the longest silence, in seconds."""
    codec, swap = Codec(OBSERVER, "", network.run), 1 + secrets.randbelow(MAX_SWAP)
    received, heard = 0, monotonic()
    with Transport(network) as transport:
        socket = transport.socket(zmq.DEALER, lambda events: None)
        # Nothing may be queued for a coordinator that is away.
        socket.set(zmq.IMMEDIATE, 1)
        notice_silence(socket, 3 * QUICK_LINK_TIMEOUT)
        transport.connect_directly(socket, COORDINATOR, network.coordinator)
        while monotonic() - heard < timeout:
            if socket.poll(200, zmq.POLLOUT):
                with suppress(zmq.Again):
                    socket.send(codec.encode(piece_of(swap, packed, received)), NOW)
                socket.poll(1000)
            for frame in waiting_frames(socket):
                if not ((envelope := codec.admit(frame)) and type(answer := envelope.message) is SwapAnswer):
                    continue
                if answer.outcome == "done":
                    return answer.text
                if answer.outcome != "going":
                    error = ModelError if answer.outcome == "refused" else RunError
                    raise error(f"{name} was not swapped in, and the run keeps its model. {answer.text}")
                received, heard = answer.received, monotonic()
            sleep(0.05 * (received == len(packed)))
    if received:
        raise RunError(
            f"{network.coordinator}: the coordinator has not answered for {timeout:g} s. The run has either "
            f"{name} or its earlier model, in every agent. When it is back, it is safe to swap again."
        )
    raise _no_answer(network, timeout)


def _no_answer(network: NetworkSettings, timeout: float) -> RunError:
    return RunError(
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
