"""Plant data in memory, and the samples that it is streamed as."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints
from .errors import DataError, suggest

LONGEST_PREDICTED_GAP = 1000
"""Across a gap of more samples than this, the estimators start afresh instead of predicting."""


class Sample(NamedTuple):
    """One tick of the sampling clock."""

    number: int
    """Counts every tick of the stream from 0."""
    label: str | None
    """The first cell of its row in estimates.csv; None inside a gap, which is predicted but not written."""
    values: Floats
    """One value a column, in the data's units; NaN where there is no reading."""
    restart: bool = False
    """Whether the estimators start afresh here, because a recording begins or a long gap ends."""


@dataclass(frozen=True, eq=False)
class Table:
    """Rows in time order on a regular sampling grid."""

    columns: tuple[str, ...]
    values: Floats
    """(rows, columns), in the data's units; NaN where there is no reading."""
    steps: Ints
    """Sampling periods since the row before: 1 as a rule, more after a gap, 0 where a recording starts."""
    times: Sequence[str] | None = None
    """Each row's time as it is written out: ISO 8601, or a plain number. None without a time column."""
    period: float | None = None
    """Seconds a sample, where known."""
    source: str = "the data"
    """What to call the table in a message."""
    notes: tuple[str, ...] = ()
    """What the reader set aside or assumed, a sentence each."""
    warnings: tuple[str, ...] = ()
    """Which stretches of a history are not learned from, and why."""

    @classmethod
    def consecutive(cls, columns: Sequence[str], values: Floats, period: float | None = None) -> "Table":
        """One recording without gaps."""
        steps = np.minimum(np.arange(len(values), dtype=np.int64), 1)
        return cls(tuple(columns), np.asarray(values, dtype=np.float64), steps, period=period)

    def __len__(self) -> int:
        return len(self.values)

    def select(self, names: Sequence[str]) -> Floats:
        """The named columns, as a new (rows, names) array."""
        for name in names:
            if name not in self._position:
                raise DataError(f"{self.source}: there is no column {name!r}. {suggest(name, self.columns)}")
        return np.ascontiguousarray(self.values[:, [self._position[name] for name in names]])

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.columns)}

    def samples(self, names: Sequence[str]) -> Iterator[Sample]:
        """The named columns tick by tick, with an empty sample for each tick of a gap."""
        values, nothing = self.select(names), np.full(len(names), np.nan)
        number = 0
        for row, step in enumerate(map(int, self.steps)):
            restart = row == 0 or step == 0 or step > LONGEST_PREDICTED_GAP + 1
            for _ in range(0 if restart else step - 1):
                yield Sample(number, None, nothing)
                number += 1
            yield Sample(number, str(row) if self.times is None else self.times[row], values[row], restart)
            number += 1
