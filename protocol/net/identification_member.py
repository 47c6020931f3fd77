"""The base class of the plant and the agents during identification, when they exchange arrays."""

import hashlib
import json
from collections.abc import Mapping

from ..spec.plant_spec import PlantSpec
from ..wire.array_transfer import ArrayTransfer, OutgoingArrays
from ..wire.messages import Chunk, Message, Receipt
from .member import Member
from .transport import Transport


def spec_id(spec: PlantSpec) -> str:
    """A digest of the spec. Messages carry it in place of the model's id while there is no model."""
    return hashlib.sha256(json.dumps(spec.document).encode()).hexdigest()[:16]


class IdentificationMember(Member):
    resends = False

    def __init__(self, transport: Transport, role: str, spec: PlantSpec, slot: int = 0) -> None:
        super().__init__(transport, role, spec_id(spec), slot)
        self.transfer = ArrayTransfer(self.codec.drops)
        self._wanted: set[str] = set()
        # Each exchange waits for its own subscriptions, so there is nothing to wait for beforehand.
        self.ready = True

    def take(self, sender: str, message: Message, now: float) -> None:
        if type(message) is Chunk or type(message) is Receipt:
            self.transfer.take(sender, message)
        else:
            self.codec.drop("unexpected")

    def begin_exchange(self, arrays: Mapping[str, OutgoingArrays]) -> None:
        if not self._wanted.issuperset(arrays):
            self._wanted.update(arrays)
            self.wants = tuple(self._wanted)
            self.announce()
        self.number += 1
        self.transfer.begin(self.number, arrays)

    def continue_exchange(self) -> bool:
        """Send what can be sent. True once the exchange is complete."""
        encoded, body = None, b""
        for peer, message in self.transfer.outgoing(self.publisher.subscribed):
            if message is not encoded:
                encoded, body = message, self.codec.encode(message)
            self.publisher.send(peer, body)
        self.expecting = self.transfer.awaited
        return self.transfer.done
