"""An estimating agent on the network. It runs the model that its orders name, and in a swap a second one."""

import math
from collections import Counter
from pathlib import Path
from time import monotonic

from ...protocol.model.plan import Assignment
from ...protocol.model.plant_model import PlantModel
from ...protocol.net.member import Member
from ...protocol.net.pub_sub import EVERYONE
from ...protocol.net.transport import Transport
from ...protocol.wire.codec import FLOAT, new_tuple
from ...protocol.wire.fast_codec import frame_of, head_of
from ...protocol.wire.messages import (
    COORDINATOR,
    NONE,
    PLANT,
    ROUNDS_PER_SWAP,
    Message,
    Orders,
    Payload,
    Readings,
    Result,
    SwapPiece,
    agent_role,
)
from ..estimation import make_estimator
from .checkpoint import Checkpoint, agent_file, remove_checkpoints
from .download import Built, Download
from .recent_readings import RecentReadings
from .stepper import Stepper
from .trial import Trial

CHECKPOINT_SECONDS = 1.0
_SAMPLES_PER_TURN = 64
_MOST_UNSENT_SECONDS = 0.01
"""Of a paced run's samples."""
_WARM_UP_TURN_SECONDS = 0.002
_REPEAT_SECONDS = 1.0


class _Estimation:
    """One model's estimator in this agent."""

    def __init__(
        self, swap: int, built: Built, drops: Counter[str], deadline: float, checkpoint: Checkpoint | None
    ) -> None:
        self.swap, self.first_round = swap, swap * ROUNDS_PER_SWAP
        self.stepper = Stepper(built.assignment, built.estimator, drops, deadline)
        self.peers = {agent_role(name): name for name in built.assignment.peers}
        self.checkpoint, self._checkpoint_due = checkpoint, 0.0
        self.last_frame, self.last_sent = b"", math.inf

    def save(self, now: float) -> bool:
        """Call it right after a result. Returns whether a checkpoint was due."""
        if not self.checkpoint or now < self._checkpoint_due:
            return False
        self.checkpoint.save(self.stepper)
        self._checkpoint_due = now + CHECKPOINT_SECONDS
        return True


class EstimatingAgent(Member):
    broadcasts = True
    # Long enough for results to leave in batches, even where many processes share a core.
    lockstep_sprint = 1.0

    def __init__(
        self, transport: Transport, slot: int, model: PlantModel, assignment: Assignment, state: Path | None
    ) -> None:
        self._model, self._assignment, self._state = model, assignment, state
        self._unused: Built | None = Built(model, assignment, make_estimator(model, assignment))
        self._running: _Estimation | None = None
        self._next: tuple[_Estimation, Trial] | None = None
        self._download: Download | None = None
        self._recent: RecentReadings | None = None
        self._followed: tuple[int, ...] = ()
        self._head = b""
        self._results: list[Result] = []
        super().__init__(transport, agent_role(assignment.name), model.id, slot)
        self.wants = (PLANT, *map(agent_role, assignment.peers))

    def take(self, sender: str, message: Message, now: float) -> None:
        running = self._running
        if running and type(message) is Payload and sender != PLANT:
            if message.round < ROUNDS_PER_SWAP and not running.swap and sender in running.peers:
                running.stepper.take_payload(running.peers[sender], message)
            else:
                self._route(sender, message)
        elif running and type(message) is Readings and sender == PLANT:
            before = running.stepper.taken
            running.stepper.take_readings(message, now)
            self.number = running.stepper.taken
            if self._recent and self.number > before:
                self._recent.add(message)
                if self._next:
                    self._next[1].take_readings(message, now)
        elif type(message) is SwapPiece and sender == COORDINATOR:
            if not (self._download and self._download.take(message)):
                self.codec.drop("duplicate")
        else:
            self.codec.drop("unexpected")

    def work(self, orders: Orders, now: float) -> float:
        if (orders.swap, orders.trial, orders.warm_up) != self._followed:
            self._follow(orders)
        wake = self._fetch(self._download, orders, now) if self._download else math.inf
        self.expecting = 0
        if not (running := self._running):
            return wake
        if not self.ready and self.subscriber.greeted.issuperset(self.wants):
            self.ready = True
            self.announce()
        results = self._next[1].old if self._next else self._results
        while result := self._step(running, now):
            results.append(result._replace(swap=running.swap) if running.swap else result)
            if running.save(now) and self._recent:
                self._recent.save()
            # Results leave in batches, or a fast run could not catch up. But a kill loses those that wait.
            waiting = len(results)
            if waiting == _SAMPLES_PER_TURN or waiting * orders.period >= _MOST_UNSENT_SECONDS:
                wake = now
                break
        else:
            self.expecting = 0 if self._next else running.stepper.awaited
            wake = min(wake, running.stepper.wake)
        return min(wake, self._try(*self._next, now)) if self._next else wake

    def settle(self) -> None:
        backlog = self.backlog
        for result in self._results:
            # A swap joins the results of two estimators into one sequence.
            if result.previous != backlog.latest:
                result = result._replace(previous=backlog.latest)
            if result.number > backlog.latest:
                backlog.add(result.number, self.codec.encode(result))
        self._results.clear()

    def _step(self, estimation: _Estimation, now: float) -> Result | None:
        """Publish payloads until there is a result, or it has to wait."""
        while isinstance(message := estimation.stepper.advance(now), Payload):
            round_, values = estimation.first_round + message.round, message.values.astype(FLOAT, copy=False)
            frame = frame_of(self._head, message.number, round_, values.tobytes())
            self.publisher.send_frame(frame)
            estimation.last_frame, estimation.last_sent = frame, now
        return message

    def _route(self, sender: str, payload: Payload) -> None:
        swap, round_ = divmod(payload.round, ROUNDS_PER_SWAP)
        for estimation in (self._running, self._next and self._next[0]):
            if estimation and estimation.swap == swap and sender in estimation.peers:
                own = new_tuple(Payload, (payload.number, round_, payload.values))
                return estimation.stepper.take_payload(estimation.peers[sender], own)
        self.codec.drop("other_swap")

    def _try(self, estimation: _Estimation, trial: Trial, now: float) -> float:
        """Give the new model's estimator a short turn."""
        end, wake = monotonic() + _WARM_UP_TURN_SECONDS, now
        while monotonic() < end:
            if not (result := self._step(estimation, now)):
                wake = estimation.stepper.wake
                break
            trial.take_result(result._replace(swap=estimation.swap))
            if trial.warm:
                # Before the coordinator can choose it, so that a restart finds it warm.
                estimation.save(now)
        if not trial.warm and now - estimation.last_sent > _REPEAT_SECONDS:
            # A warm-up has no deadlines, so two peers whose link lost a payload each would wait for ever.
            self.publisher.send_frame(estimation.last_frame)
            estimation.last_sent = now
        for old, new in trial.pairs():
            self._results.append(old._replace(trial=self.codec.encode(new)) if new else old)
        if self.subscriber.greeted.issuperset(estimation.peers):
            self._report(estimation.swap, trial.objection)
        return wake

    def _report(self, trial: int, objection: str) -> None:
        if (trial, objection) != (self.trial, self.objection):
            self.trial, self.objection = trial, objection
            self.announce()

    def _follow(self, orders: Orders) -> None:
        """The coordinator alone says which model runs, whichever this process was started with."""
        name = self._assignment.name
        if not self._followed:
            self._head = head_of(EVERYONE, Payload, self.codec, self.codec.sender)
            if orders.period:
                path = self._state and agent_file(self._state, name, ".readings")
                self._recent = RecentReadings(path, self.codec.run, len(self._assignment.columns))
        self._followed = (orders.swap, orders.trial, orders.warm_up)
        if self._next and self._next[0].swap != orders.trial:
            (estimation, trial), self._next = self._next, None
            if estimation.swap == orders.swap and trial.warm:
                self._running = estimation
                self._results += trial.new
            else:
                self._results += trial.old
        if self._running and self._running.swap != orders.swap:
            self._running = None
        if not (self._running or orders.swap):
            first = self._unused or Built(
                self._model, self._assignment, make_estimator(self._model, self._assignment)
            )
            self._running = self._resume(0, first, orders)
        self._unused = None
        if self._next and self._recent and orders.warm_up != NONE and not self._next[1].started:
            self._next[1].start(self._recent.since(orders.warm_up), orders.period)
        wanted = orders.swap if not self._running else 0 if self._next else orders.trial
        if not (self._download and self._download.swap == wanted):
            self._download = Download(wanted, name, self._model.spec) if wanted else None
        if self._state:
            remove_checkpoints(self._state, name, but=(orders.swap, orders.trial))
        self._link()

    def _fetch(self, download: Download, orders: Orders, now: float) -> float:
        try:
            built = download.advance(now, self.tell)
        except Exception as error:
            if not self._running:
                raise
            # Whatever is wrong with a new model, the running one goes on.
            self._download = None
            self._report(download.swap, str(error) or repr(error))
            return math.inf
        if not isinstance(built, Built):
            return built
        if self._running:
            estimation = self._begin(download.swap, built, orders)
            self._next = estimation, Trial(estimation.stepper)
        else:
            self._running = self._resume(download.swap, built, orders)
        self._follow(orders)
        return now

    def _begin(self, swap: int, built: Built, orders: Orders) -> _Estimation:
        checkpoint = None
        if self._state and orders.period:
            checkpoint = Checkpoint(self._state, self._assignment.name, self.codec.run, built.model.id, swap)
        return _Estimation(swap, built, self.codec.drops, orders.deadline, checkpoint)

    def _resume(self, swap: int, built: Built, orders: Orders) -> _Estimation:
        estimation = self._begin(swap, built, orders)
        if estimation.checkpoint and not estimation.checkpoint.restore(estimation.stepper):
            fresh = built._replace(estimator=make_estimator(built.model, built.assignment))
            return self._begin(swap, fresh, orders)
        return estimation

    def _link(self) -> None:
        """Listen to the peers of both models, and to no others."""
        if self._running:
            wants = tuple(
                dict.fromkeys([PLANT, *self._running.peers, *(self._next[0].peers if self._next else ())])
            )
            if wants != self.wants:
                self.wants = wants
                self.subscriber.keep(wants)
                self.announce()
