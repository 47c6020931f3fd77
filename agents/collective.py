"""Work that every agent does in step, written without I/O.

A *program* is a generator that each agent runs on its own data. It yields a request and is sent the
reply. All agents yield the same kinds of `Exchange` and `Total` in the same order, so a driver can
serve them from sockets or, as `run_together` does, from a loop.
"""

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
    replies: dict[str, Any] = dict.fromkeys(programs)
    results: dict[str, Result] = {}
    while not results:
        exchanges: dict[str, Exchange] = {}
        totals: list[Floats] = []
        for name, program in programs.items():
            try:
                request = program.send(replies[name])
                while isinstance(request, Progress):
                    if progress:
                        progress(name, request)
                    request = program.send(None)
            except StopIteration as stop:
                results[name] = stop.value
                continue
            if isinstance(request, Exchange):
                exchanges[name] = request
            else:
                totals.append(request.values)
        if len(programs) not in (len(results), len(exchanges), len(totals)):
            raise RuntimeError("the agents' programs are out of step")
        if totals:
            replies = dict.fromkeys(programs, sum(totals, np.zeros_like(totals[0])))
        for name, exchange in exchanges.items():
            replies[name] = {peer: exchanges[peer].arrays for peer in exchange.peers}
    return results
