"""Work that every agent does in step, written without I/O.

A *program* is a generator that each agent runs on its own data. It yields a request and is sent the
reply. All agents yield the same kinds of `Exchange` and `Total` in the same order, so a driver can
serve them from sockets or, as `run_together` does, from a loop.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..protocol.arrays import Arrays, Floats

Result = TypeVar("Result")


@dataclass(frozen=True, slots=True)
class Exchange:
    """Send arrays to each of `peers`. The reply maps each peer to the arrays that it sent.

    The relation is mutual: every peer lists this agent among its own in the same exchange.
    Arrays are float64, of any shape, and neither side changes them afterwards.
    """

    peers: tuple[str, ...]
    arrays: Arrays


@dataclass(frozen=True, slots=True)
class Total:
    """The reply is the sum of all agents' `values`, added in the spec's order."""

    values: Floats


@dataclass(frozen=True, slots=True)
class Progress:
    """For the progress bar alone: there is no reply and nobody waits."""

    stage: str
    fraction: float
    """Of the whole program, from 0 to 1."""


Program = Generator[Exchange | Total | Progress, Any, Result]


def run_together(
    programs: Mapping[str, Program[Result]], progress: Callable[[str, Progress], None] | None = None
) -> dict[str, Result]:
    """Run every agent's program in this process."""
    runners = {name: _Runner(name, program) for name, program in programs.items()}
    reply: Floats | None = None
    while True:
        # The latest agent to have all its mail goes next. In a large plant a few neighbours then take
        # several steps while they are in the processor's cache.
        ready: list[tuple[_Runner, Any]] = [(runner, reply) for runner in reversed(runners.values())]
        totals: dict[str, Floats] = {}
        results: dict[str, Result] = {}
        while ready:
            runner, answer = ready.pop()
            try:
                request = runner.program.send(answer)
                while isinstance(request, Progress):
                    if progress:
                        progress(runner.name, request)
                    request = runner.program.send(None)
            except StopIteration as stop:
                results[runner.name] = stop.value
                continue
            if isinstance(request, Exchange):
                runner.post(request, runners, ready)
            else:
                totals[runner.name] = request.values
        if len(results) == len(runners):
            return {name: results[name] for name in runners}
        if len(totals) < len(runners):
            raise RuntimeError("the agents' programs are out of step")
        summands = [totals[name] for name in runners]
        reply = sum(summands, np.zeros_like(summands[0]))


class _Runner:
    __slots__ = ("arrived", "name", "number", "peers", "program")

    def __init__(self, name: str, program: Program[Any]) -> None:
        self.name, self.program = name, program
        self.number = 0
        """Of its latest exchange, which is with `peers`."""
        self.peers: tuple[str, ...] = ()
        self.arrived: defaultdict[int, dict[str, Arrays]] = defaultdict(dict)

    def post(
        self, exchange: Exchange, runners: Mapping[str, "_Runner"], ready: list[tuple["_Runner", Any]]
    ) -> None:
        """Deliver its arrays, and add to `ready` whoever then has all that it waits for."""
        number = self.number = self.number + 1
        self.peers = exchange.peers
        if len(self.arrived[number]) == len(self.peers):
            ready.append((self, self._collect()))
        for name in reversed(self.peers):
            peer = runners[name]
            arrived = peer.arrived[number]
            arrived[self.name] = exchange.arrays
            if peer.number == number and len(arrived) == len(peer.peers):
                ready.append((peer, peer._collect()))

    def _collect(self) -> dict[str, Arrays]:
        arrived = self.arrived.pop(self.number)
        return {name: arrived[name] for name in self.peers}
