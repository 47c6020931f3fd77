"""One agent's way through the samples: what it waits for, for how long, and what it drops. No I/O.

The rules:
- Samples are estimated in order. Each peer's payloads are used in order too, so one that is no later than
  the last from that peer is dropped.
- In lockstep the agent waits for every payload, and a hole in any sequence is an error.
- In a paced run it waits until the deadline, which runs from the sample's arrival on the local clock and is
  shared out between the rounds. A peer that misses it is not waited for again until it has caught up.
"""

import math
from collections import deque
from time import perf_counter_ns

from ...protocol.arrays import Arrays, Floats
from ...protocol.errors import RunError
from ...protocol.model.plan import Assignment
from ...protocol.table import LONGEST_PREDICTED_GAP
from ...protocol.wire.codec import new_tuple
from ...protocol.wire.messages import NONE, Payload, Readings, Result
from ..estimation.interface import AgentEstimate, AgentEstimator

MAX_QUEUED_SAMPLES = 4096
SHED_SAMPLES = LONGEST_PREDICTED_GAP + 1
"""So many go when the queue is full. Fewer would be predicted across, which costs more than estimating."""


class _Peer:
    def __init__(self, name: str, sizes: list[tuple[int, ...]]) -> None:
        """`sizes` are those of its payloads, round by round."""
        self.name, self.sizes = name, sizes
        self.queue: deque[Payload] = deque(maxlen=MAX_QUEUED_SAMPLES + 64 * len(sizes))
        self.latest = (NONE, 0)
        self.awaited = True


class Stepper:
    def __init__(
        self, assignment: Assignment, estimator: AgentEstimator, drops: dict[str, int], deadline: float
    ):
        """`deadline` is in seconds, and 0 in lockstep."""
        self.number = NONE
        """The sample in hand, or else the last one."""
        self.taken = NONE
        """The latest sample that has arrived."""
        self.wake = math.inf
        """When `advance` can go on even if nothing arrives."""
        self.awaited = 0
        """How many peers' payloads `advance` last had to wait for."""
        self._assignment, self._estimator, self._drops = assignment, estimator, drops
        self._deadline = deadline or math.inf
        self._lockstep = not deadline
        self._peers = {
            name: _Peer(name, [estimator.payload_sizes(name, round_) for round_ in range(assignment.rounds)])
            for name in assignment.peers
        }
        self._samples: deque[tuple[Readings, float]] = deque()
        self._round: int | None = None
        self._reported = NONE
        self._arrival = 0.0
        self._step_ns = 0
        self._missed: dict[str, None] = {}

    def snapshot(self) -> Arrays:
        """Call it right after a result."""
        return self._estimator.snapshot()

    def restore(self, number: int, snapshot: Arrays) -> None:
        self._estimator.restore(snapshot)
        self.number = self.taken = number

    def take_readings(self, readings: Readings, now: float) -> None:
        if len(readings.values) != len(self._assignment.columns) or readings.episode > readings.number:
            self._drops["malformed"] += 1
        elif readings.number <= self.taken:
            self._drops["duplicate" if readings.number == self.taken else "reordered"] += 1
        elif self._lockstep and readings.number != self.taken + 1:
            raise self._loss(f"sample {self.taken + 1} from the plant")
        else:
            if len(self._samples) == MAX_QUEUED_SAMPLES:
                self._drops["queue_full"] += SHED_SAMPLES
                for _ in range(SHED_SAMPLES):
                    self._samples.popleft()
            self._samples.append((readings, now))
            self.taken = readings.number

    def take_payload(self, name: str, payload: Payload) -> None:
        peer, (number, round_, values) = self._peers[name], payload
        if not 0 <= round_ < len(peer.sizes) or len(values) not in peer.sizes[round_]:
            self._drops["malformed"] += 1
        elif (number, round_) <= peer.latest:
            self._drops["duplicate" if (number, round_) == peer.latest else "reordered"] += 1
        else:
            peer.latest = (number, round_)
            peer.awaited |= number >= self.number
            if len(peer.queue) == peer.queue.maxlen:
                self._drops["queue_full"] += 1
            peer.queue.append(payload)

    def advance(self, now: float) -> Payload | Result | None:
        """The next message to send: a payload to the peers, or a result. None means wait."""
        self.awaited = 0
        if self._round is None:
            self.wake = math.inf
            return self._begin() if self._samples else None
        self.wake = self._arrival + self._deadline * (self._round + 1) / self._assignment.rounds
        due = (self.number, self._round)
        if now < self.wake:
            for peer in self._peers.values():
                if peer.latest < due and peer.awaited:
                    self.awaited += 1
            if self.awaited:
                return None
        payloads = [self._payload(peer, due) for peer in self._peers.values()]
        started = perf_counter_ns()
        outcome = self._estimator.advance(payloads)
        spent = perf_counter_ns() - started
        self._step_ns += spent
        if not isinstance(outcome, AgentEstimate):
            self._round += 1
            return Payload(self.number, self._round, outcome)
        previous, self._reported, self._round = self._reported, self.number, None
        late = now + spent / 1e9 >= self._arrival + self._deadline
        fields = (self.number, previous, *outcome[:3], self._step_ns, tuple(self._missed), late, outcome.labs)
        return new_tuple(Result, (*fields, 0, b""))

    def _begin(self) -> Payload:
        (number, episode, values), self._arrival = self._samples.popleft()
        restart = episode > self.number or number - self.number > LONGEST_PREDICTED_GAP + 1
        started = perf_counter_ns()
        payload = self._estimator.begin(number, values, restart)
        self._step_ns = perf_counter_ns() - started
        self.number, self._round = number, 0
        self._missed.clear()
        return new_tuple(Payload, (number, 0, payload))

    def _payload(self, peer: _Peer, due: tuple[int, int]) -> Floats | None:
        queue = peer.queue
        while queue and (place := queue[0][:2]) <= due:
            values = queue.popleft().values
            if place == due:
                return values
            self._drops["stale"] += 1
        if self._lockstep:
            raise self._loss(f"the payload of {peer.name!r} for sample {self.number}")
        # A peer that is already further on has only skipped this one.
        peer.awaited = peer.latest > due
        self._missed[peer.name] = None
        return None

    def _loss(self, what: str) -> RunError:
        return RunError(
            f"agent {self._assignment.name}: {what} was lost, which a lockstep run cannot make good. "
            "Check the network, and run again."
        )
