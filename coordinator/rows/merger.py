"""The plant's ticks and the agents' results, joined into rows. No I/O.

Rows come out in order, once each. A row needs its tick, and from each agent a result or a later one.
In lockstep that is all. In a paced run an agent is given up on, for that row:
- `GRACE_SECONDS` after its deadline, if nothing suggests that it has the sample;
- `HOLD_SECONDS` after it, if the agent says that it has the sample, or if its neighbours have heard from it,
  which means that only its link to the coordinator is down. The same goes while the plant is silent too,
  since the outage may then be the coordinator's own.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...protocol.arrays import Floats
from ...protocol.lab_results import LabReport, lab_reports
from ...protocol.model.plan import Assignment
from ...protocol.wire.messages import NONE, PLANT, Heartbeat, Orders, Result, Tick, agent_role

GRACE_SECONDS = 2.0
HOLD_SECONDS = 30.0
REJOIN_SECONDS = 6.0
"""After an outage of the coordinator's, the time that members have to find it again."""

_PLANT_SILENCE = 1.5
"""The plant speaks every second, so after this long the outage may be the coordinator's own."""
_WINDOW = 512
_QUEUED_IN_ALL = 2**18


class Row(NamedTuple):
    tick: Tick
    results: Sequence[Result | None]
    """One for each agent of the plan. None where it is absent."""


class _Inbox:
    def __init__(self, received: int) -> None:
        self.received = received
        self.taken = NONE
        self.heard = -math.inf


class _AgentInbox(_Inbox):
    def __init__(self, assignment: Assignment, received: int) -> None:
        super().__init__(received)
        self.name, self.size = assignment.name, 2 * len(assignment.states)
        self.queue: deque[Result] = deque()
        self.listeners: list[_AgentInbox] = []


class Merger:
    def __init__(
        self,
        plan: Sequence[Assignment],
        tick_shape: tuple[int, int],
        deadline: float,
        drops: dict[str, int],
        merged: int = NONE,
    ) -> None:
        """`tick_shape` counts the online and the truth columns. `deadline` is 0 in lockstep."""
        self.merged = merged
        """The last row that has come out."""
        self._tick_shape, self._deadline, self._drops = tick_shape, deadline or math.inf, drops
        self._plant = _Inbox(merged)
        self._ticks: deque[tuple[Tick, float]] = deque()
        self._agents = {agent_role(agent.name): _AgentInbox(agent, merged) for agent in plan}
        self.link(plan)
        self._capacity = max(2 * _WINDOW, min(16 * _WINDOW, _QUEUED_IN_ALL // len(plan)))
        self._rejoining_until = -math.inf

    def link(self, plan: Sequence[Assignment]) -> None:
        """Note who hears from whom, which a swap may change."""
        for inbox in self._agents.values():
            inbox.listeners.clear()
        for agent in plan:
            for peer in agent.peers:
                self._agents[agent_role(peer)].listeners.append(self._agents[agent_role(agent.name)])

    @property
    def latest(self) -> int:
        """The last tick that has arrived."""
        return self._plant.received

    def drained(self, last: int) -> bool:
        """Every row up to `last` has come out, or never will."""
        return self._plant.received >= last and not self._ticks

    def lag(self, role: str) -> int:
        return max(self.latest - self._agents[role].received, 0)

    def take_tick(self, tick: Tick, now: float) -> None:
        if (len(tick.online), len(tick.truth)) != self._tick_shape:
            self._drops["malformed"] += 1
        elif self._in_order(self._plant, tick, now):
            self._ticks.append((tick, now))

    def take_result(self, role: str, result: Result, now: float) -> None:
        inbox = self._agents[role]
        if len(result.values) != inbox.size or (
            len(result.labs) and not _sound(result.labs, inbox.size // 2)
        ):
            self._drops["malformed"] += 1
        elif self._in_order(inbox, result, now):
            inbox.queue.append(result)

    def acknowledge(self, role: str, orders: Orders, heartbeat: Heartbeat | None, now: float) -> Orders:
        inbox, queued = (
            (self._plant, self._ticks) if role == PLANT else (agent := self._agents[role], agent.queue)
        )
        resend = NONE
        if heartbeat:
            self._hear(inbox, now)
            inbox.taken = heartbeat.number
            inbox.received = max(inbox.received, heartbeat.floor)
            if heartbeat.sent > max(inbox.received, self.merged):
                resend = heartbeat.attempt
        room = max(0, min(_WINDOW, self._capacity - len(queued)))
        return orders._replace(received=max(inbox.received, self.merged), room=room, resend=resend)

    def rows(self, now: float) -> Iterator[Row]:
        inboxes = self._agents.values()
        while self._ticks:
            tick, arrival = self._ticks[0]
            number = tick.number
            for inbox in inboxes:
                if inbox.received < number and self._worth_waiting(inbox, number, now - arrival, now):
                    return
            self._ticks.popleft()
            self.merged = number
            yield Row(tick, [self._pop(inbox, number) for inbox in inboxes])

    def _hear(self, inbox: _Inbox, now: float) -> None:
        if inbox is self._plant and now - inbox.heard > _PLANT_SILENCE:
            self._rejoining_until = now + REJOIN_SECONDS
        inbox.heard = now

    def _in_order(self, inbox: _Inbox, message: Tick | Result, now: float) -> bool:
        self._hear(inbox, now)
        if message.number == inbox.received:
            self._drops["duplicate"] += 1
        elif message.number <= self.merged:
            self._drops["stale"] += 1
        elif message.number < inbox.received or message.previous > max(inbox.received, self.merged):
            self._drops["reordered"] += 1
        else:
            inbox.received = message.number
            return True
        return False

    def _worth_waiting(self, inbox: _AgentInbox, number: int, age: float, now: float) -> bool:
        overdue = age - self._deadline
        if overdue < GRACE_SECONDS:
            return True
        if overdue > HOLD_SECONDS:
            return False
        if now - self._plant.heard > _PLANT_SILENCE:
            return True
        if now < self._rejoining_until and inbox.heard < self._rejoining_until - REJOIN_SECONDS:
            return True
        if inbox.taken >= number and now - inbox.heard < GRACE_SECONDS:
            return True
        return any(self._vouches(listener, inbox.name, number) for listener in inbox.listeners)

    @staticmethod
    def _vouches(listener: _AgentInbox, name: str, number: int) -> bool:
        """Whether `listener` is still hearing from `name`."""
        queue = listener.queue
        return bool(queue) and queue[-1].number >= number and name not in queue[-1].missed

    def _pop(self, inbox: _AgentInbox, number: int) -> Result | None:
        queue = inbox.queue
        while queue and queue[0].number <= number:
            result = queue.popleft()
            if result.number == number:
                return result
            self._drops["stale"] += 1
        return None


def _sound(labs: Floats, states: int) -> bool:
    """Whether these are whole reports, each on one of an agent's states and from a time in the past."""
    return len(labs) % len(LabReport._fields) == 0 and all(
        0 <= report.state < states and 0 <= report.age < 2**53 for report in lab_reports(labs)
    )
