"""Where the plant process gets its samples."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..protocol.lab_results import ResultQueue, in_samples
from ..protocol.spec.plant_spec import PlantSpec
from ..protocol.table import Sample, Table
from ..protocol.wire.messages import NONE, Offer

DRAW_EVERY = 50
"""Samples from one draw to the next, where a simulator's true states stand in for a laboratory."""


@dataclass(frozen=True)
class Source:
    """A stream of samples whose columns are `spec.online`, then `truth`.

    The plant process does the pacing: it asks for each sample when that is due, and must not be kept waiting.
    """

    samples: Callable[[int], Iterator[Sample]]
    """Starts a stream that includes the given sample number. Earlier samples in it are passed over."""
    truth: tuple[str, ...] = ()
    """The states whose true values it knows."""
    timed: bool = True
    """Its labels are times rather than sample numbers."""
    period: float | None = None
    """Seconds a sample in the plant's own time."""
    rows: int | None = None
    """Where it ends, in labelled samples."""
    live: Callable[[], float] | None = None
    """Seconds until its next sample is ready, if it keeps a clock of its own.

    That clock runs on while the plant process is down, and a new stream gives the next sample the number
    asked for. Any other source resumes where it stopped.
    """
    notes: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    """As `Offer.reads`."""

    def offer(self, period: float = 0.0, deadline: float = 0.0) -> Offer:
        rows = NONE if self.rows is None else self.rows
        pace = float(period), float(deadline)
        return Offer(self.truth, self.timed, rows, *pace, self.notes, self.period or 0.0, reads=self.reads)


def known_states(spec: PlantSpec, columns: Sequence[str]) -> tuple[str, ...]:
    present = set(columns)
    return tuple(state for state in spec.states if state in present)


def table_source(spec: PlantSpec, table: Table, rows: int | None = None) -> Source:
    """A table's rows, or its first `rows`."""
    truth = known_states(spec, table.columns)
    rows = len(table) if rows is None else min(rows, len(table))
    return Source(
        samples=lambda start: first_rows(table.samples(spec.online + truth), rows),
        truth=truth,
        timed=table.times is not None,
        period=table.period,
        rows=rows,
        notes=table.notes,
    )


def with_simulated_results(spec: PlantSpec, samples: Iterator[Sample], period: float) -> Iterator[Sample]:
    """Samples that begin with `spec.readings` and the true `spec.labs`, with `spec.online` in their place."""
    queue, edges = ResultQueue(spec), np.cumsum([len(spec.readings), len(spec.labs)])
    delays = [in_samples(spec, delay, period, "lab_delay") for delay in spec.lab_delay.values()]
    in_the_lab: list[deque[tuple[int, float]]] = [deque() for _ in delays]
    for sample in samples:
        readings, states, rest = np.split(sample.values, edges)
        for state, value, delay, drawn in zip(spec.labs, states.tolist(), delays, in_the_lab, strict=True):
            if sample.number % DRAW_EVERY == DRAW_EVERY - 1:
                drawn.append((sample.number, value))
            if drawn and drawn[0][0] + delay <= sample.number:
                queue.add(state, *drawn.popleft())
        yield sample._replace(values=np.concatenate([queue.online(sample.number, readings), rest]))


def first_rows(samples: Iterator[Sample], rows: int | None) -> Iterator[Sample]:
    """A stream up to its `rows`th labelled sample."""
    written = 0
    for sample in samples:
        yield sample
        written += sample.label is not None
        if written == rows:
            return
