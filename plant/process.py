"""The plant on the network: it streams samples to estimating agents, or history to identifying ones."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..protocol.model.plan import Assignment
from ..protocol.model.plant_model import PlantModel
from ..protocol.net.identification_member import IdentificationMember
from ..protocol.net.member import Member
from ..protocol.net.transport import Transport
from ..protocol.spec.plant_spec import PlantSpec
from ..protocol.table import Sample, Table
from ..protocol.wire.array_transfer import OutgoingArrays
from ..protocol.wire.codec import FLOAT
from ..protocol.wire.fast_codec import frame_of, head_of
from ..protocol.wire.messages import NONE, PLANT, Message, Offer, Orders, Phase, Readings, Tick, agent_role
from .source import Source

LOCKSTEP_LEAD = 256
"""Samples that the plant may be ahead of the last written row."""

_SAMPLES_PER_TURN = 32
_REJOIN_SECONDS = 5.0
_NOTICE_SECONDS = 0.25
_LONGEST_CATCH_UP = 1.0
"""After a longer pause a replay goes on from where it is, rather than flood the agents to catch up."""


class StreamingPlant(Member):
    def __init__(
        self,
        transport: Transport,
        model: PlantModel,
        plan: Sequence[Assignment],
        source: Source,
        offer: Offer,
    ) -> None:
        super().__init__(transport, PLANT, model.id)
        position = {column: i for i, column in enumerate(model.spec.online)}
        self._roles = [agent_role(agent.name) for agent in plan]
        self._columns = np.array([position[c] for agent in plan for c in agent.columns], dtype=np.intp)
        edges = accumulate((FLOAT.itemsize * len(agent.columns) for agent in plan), initial=0)
        self._shares = [slice(*pair) for pair in pairwise(edges)]
        """Each agent's bytes of the values in `_columns`."""
        self._heads: list[bytes] = []
        self._online = len(position)
        self._source, self._offer = source, offer
        self._samples: Iterator[Sample] | None = None
        self._first = 0
        self._episode = NONE
        self._latest_start = math.inf
        self._due: float | None = None
        self._recent: deque[Readings] = deque(maxlen=_SAMPLES_PER_TURN)
        self._doubtful: deque[Readings] = deque()
        """What a pause may have caught on its way out. An agent drops what it has already."""
        self.ready = True
        self.introduce()

    def introduce(self) -> None:
        self.tell(self._offer)

    def take(self, sender: str, message: Message, now: float) -> None:
        self.codec.drop("unexpected")

    def work(self, orders: Orders, now: float) -> float:
        if self.finished or orders.phase is not Phase.RUNNING:
            return math.inf
        period, live = self._offer.period, self._source.live
        if self._due is not None and now - self._due > _LONGEST_CATCH_UP and not live:
            # A pause of this process may have cost it its links, and it learns that only by and by.
            self._due, self._latest_start = now + _NOTICE_SECONDS, now + _REJOIN_SECONDS
            self._doubtful = self._recent.copy()
        if self._samples is None:
            self._latest_start = min(self._latest_start, now + _REJOIN_SECONDS)
        if self._due is not None and now < self._due and not live:
            return self._due
        if now < self._latest_start:
            # The agents have to find this process again. One that is away is not waited for.
            if not self.publisher.subscribed.issuperset(self._roles):
                self._due = None
                return self._latest_start
            self._latest_start = now
        if self._samples is None:
            self._heads = [head_of(role, Readings, self.codec, PLANT) for role in self._roles]
            self._samples = self._resume(orders, now)
        while self._doubtful:
            self._feed(self._doubtful.popleft())
        for _ in range(_SAMPLES_PER_TURN):
            if not period and self.number >= orders.written + LOCKSTEP_LEAD:
                return math.inf
            if live:
                if (wait := live()) > 0:
                    return now + wait
            elif self._due is not None and now < self._due:
                return self._due
            sample = next(self._samples, None)
            if sample is None:
                self.finished = True
                self.announce()
                return math.inf
            if sample.restart:
                self._episode = sample.number
            if sample.number >= self._first:
                self._publish(sample)
                if period:
                    self._due = (now if self._due is None else self._due) + period
        return now

    def _resume(self, orders: Orders, now: float) -> Iterator[Sample]:
        self.number, self._first = orders.received, orders.received + 1
        if self._source.live and orders.period and orders.received != NONE:
            # From the last sample to the next is a whole number of periods. The orders have aged meanwhile.
            away = orders.silence + now - self._answered + self._source.live()
            self._first = orders.received + max(round(away / orders.period), 1)
        return self._source.samples(self._first)

    def _publish(self, sample: Sample) -> None:
        number, values, encode = sample.number, sample.values, self.codec.encode
        self._recent.append(Readings(number, self._episode, values))
        self._feed(self._recent[-1])
        online, truth = values[: self._online], values[self._online :]
        self.backlog.add(number, encode(Tick(number, self.backlog.latest, sample.label or "", online, truth)))
        self.number = number

    def _feed(self, whole: Readings) -> None:
        number, episode, values = whole
        data = values.take(self._columns).astype(FLOAT, copy=False).tobytes()
        for head, share in zip(self._heads, self._shares, strict=True):
            self.publisher.send_frame(frame_of(head, number, episode, data[share]))


class HistoryPlant(IdentificationMember):
    """Hands each agent its own columns of the history."""

    def __init__(self, transport: Transport, spec: PlantSpec, table: Table) -> None:
        super().__init__(transport, PLANT, spec)
        timed, period = table.times is not None, table.period or 0.0
        self._offer = Offer((), timed, len(table), 0.0, 0.0, table.notes, period, table.warnings)
        self.begin_exchange(
            {
                agent_role(name): OutgoingArrays(
                    {"values": table.select(subsystem.columns), "steps": table.steps}
                )
                for name, subsystem in spec.subsystems.items()
            }
        )

    def introduce(self) -> None:
        self.tell(self._offer)

    def work(self, orders: Orders, now: float) -> float:
        if orders.phase is Phase.RUNNING:
            self.continue_exchange()
        return math.inf
