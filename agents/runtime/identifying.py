"""An identifying agent on the network. It serves its program's requests from the sockets."""

import math
from collections.abc import Callable, Generator

import numpy as np

from ...protocol.arrays import Arrays, Floats, Ints
from ...protocol.errors import ProtocolError
from ...protocol.net.identification_member import IdentificationMember
from ...protocol.net.transport import Transport
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.usage import release_memory
from ...protocol.wire.array_transfer import OutgoingArrays
from ...protocol.wire.messages import (
    COORDINATOR,
    PIECE_BYTES,
    PLANT,
    Message,
    ModelPiece,
    Orders,
    Stage,
    Summand,
    agent_role,
)
from ..collective import Exchange, Program, Total

_STAGE_STEP = 0.005
_REQUESTS_PER_TURN = 64


class IdentifyingAgent(IdentificationMember):
    def __init__(
        self,
        transport: Transport,
        slot: int,
        spec: PlantSpec,
        name: str,
        learn: Callable[[str, Floats, Ints], Program[bytes]],
    ) -> None:
        """`learn` takes the name, the subsystem's columns and the table's steps. It gives a model file."""
        super().__init__(transport, agent_role(name), spec, slot)
        # Agents that share a process go in step, so one can do it for all.
        self._tidies = slot == 0
        self._total: Floats | None = None
        self._script = self._run(name, len(spec.subsystems[name].columns), learn)

    def take(self, sender: str, message: Message, now: float) -> None:
        if type(message) is Summand and sender == COORDINATOR and message.number == self.number:
            self._total = message.values
        else:
            super().take(sender, message, now)

    def work(self, orders: Orders, now: float) -> float:
        return now if next(self._script, False) else math.inf

    def _run(
        self, name: str, columns: int, learn: Callable[[str, Floats, Ints], Program[bytes]]
    ) -> Generator[bool, None, None]:
        """Yields False to wait for a message, and True only to let the process see to its sockets."""
        history = (yield from self._exchange({PLANT: OutgoingArrays({})}))[PLANT]
        values, steps = history.get("values"), history.get("steps")
        if values is None or steps is None or steps.ndim != 1 or values.shape != (len(steps), columns):
            raise ProtocolError(f"the plant sent agent {name} a history that does not fit the spec")
        program = learn(name, values, steps.astype(np.int64))
        del history, values
        reply: object = None
        told = Stage("", 0.0)
        while True:
            try:
                request = program.send(reply)
            except StopIteration as stop:
                return self._hand_in(stop.value)
            if isinstance(request, Exchange):
                roles = [agent_role(peer) for peer in request.peers]
                received = yield from self._exchange(dict.fromkeys(roles, OutgoingArrays(request.arrays)))
                reply = {peer: received[role] for peer, role in zip(request.peers, roles, strict=True)}
                if self.number % _REQUESTS_PER_TURN == 0:
                    yield True
            elif isinstance(request, Total):
                reply = yield from self._sum(request.values)
            else:
                reply = None
                # A stage's estimators are large, and hold cycles that would outlast the next few stages.
                if self._tidies:
                    release_memory()
                if request.stage != told.name or request.fraction >= told.fraction + _STAGE_STEP:
                    told = Stage(request.stage, float(request.fraction))
                    self.tell(told)
                    yield True

    def _exchange(self, arrays: dict[str, OutgoingArrays]) -> Generator[bool, None, dict[str, Arrays]]:
        self.begin_exchange(arrays)
        while not self.continue_exchange():
            yield False
        return self.transfer.received

    def _sum(self, values: Floats) -> Generator[bool, None, Floats]:
        self.number += 1
        self.tell(Summand(self.number, np.asarray(values)))
        while self._total is None:
            yield False
        total, self._total = self._total, None
        if len(total) != np.size(values):
            raise ProtocolError("the coordinator sent a total of the wrong length")
        return total.reshape(np.shape(values)).copy()

    def _hand_in(self, blob: bytes) -> None:
        starts = range(0, len(blob), PIECE_BYTES)
        for piece, start in enumerate(starts):
            self.tell(ModelPiece(piece, len(starts), blob[start : start + PIECE_BYTES]))
