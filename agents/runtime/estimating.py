"""An estimating agent on the network."""

from pathlib import Path

from ...protocol.model.plan import Assignment
from ...protocol.model.plant_model import PlantModel
from ...protocol.net.member import Member
from ...protocol.net.pub_sub import EVERYONE
from ...protocol.net.transport import Transport
from ...protocol.wire.codec import FLOAT
from ...protocol.wire.fast_codec import frame_of, head_of
from ...protocol.wire.messages import PLANT, Message, Orders, Payload, Readings, Result, agent_role
from ..estimation import make_estimator
from .checkpoint import Checkpoint
from .stepper import Stepper

CHECKPOINT_SECONDS = 1.0
_SAMPLES_PER_TURN = 64
_MOST_UNSENT_SECONDS = 0.01
"""Of a paced run's samples."""


class EstimatingAgent(Member):
    broadcasts = True
    # Long enough for results to leave in batches, even where many processes share a core.
    lockstep_sprint = 1.0

    def __init__(
        self, transport: Transport, slot: int, model: PlantModel, assignment: Assignment, state: Path | None
    ) -> None:
        self._model, self._assignment, self._state = model, assignment, state
        self._estimator = make_estimator(model, assignment)
        self._peers = {agent_role(name): name for name in assignment.peers}
        self._stepper: Stepper | None = None
        self._checkpoint: Checkpoint | None = None
        self._checkpoint_due = 0.0
        self._head = b""
        self._results: list[Result] = []
        super().__init__(transport, agent_role(assignment.name), model.id, slot)
        self.wants = (PLANT, *self._peers)

    def take(self, sender: str, message: Message, now: float) -> None:
        if self._stepper and type(message) is Payload and sender in self._peers:
            self._stepper.take_payload(self._peers[sender], message)
        elif self._stepper and type(message) is Readings and sender == PLANT:
            self._stepper.take_readings(message, now)
            self.number = self._stepper.taken
        else:
            self.codec.drop("unexpected")

    def work(self, orders: Orders, now: float) -> float:
        stepper = self._stepper or self._start(orders)
        if not self.ready and self.subscriber.greeted.issuperset(self.wants):
            self.ready = True
            self.announce()
        while message := stepper.advance(now):
            if isinstance(message, Payload):
                values = message.values.astype(FLOAT, copy=False).tobytes()
                self.publisher.send_frame(frame_of(self._head, message.number, message.round, values))
                continue
            self._results.append(message)
            if self._checkpoint and now >= self._checkpoint_due:
                self._checkpoint.save(stepper)
                self._checkpoint_due = now + CHECKPOINT_SECONDS
            # Results leave in batches, or a fast run could not catch up. But a kill loses those that wait.
            waiting = len(self._results)
            if waiting == _SAMPLES_PER_TURN or waiting * orders.period >= _MOST_UNSENT_SECONDS:
                return now
        self.expecting = stepper.awaited
        return stepper.wake

    def settle(self) -> None:
        for result in self._results:
            self.backlog.add(result.number, self.codec.encode(result))
        self._results.clear()

    def _start(self, orders: Orders) -> Stepper:
        self._head = head_of(EVERYONE, Payload, self.codec, self.codec.sender)
        self._stepper = Stepper(self._assignment, self._estimator, self.codec.drops, orders.deadline)
        if self._state and orders.period:
            self._checkpoint = Checkpoint(self._state, self._assignment.name, self.codec.run, self._model.id)
            if not self._checkpoint.restore(self._stepper):
                self._estimator = make_estimator(self._model, self._assignment)
                self._stepper = Stepper(self._assignment, self._estimator, self.codec.drops, orders.deadline)
        return self._stepper
