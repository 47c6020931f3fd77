"""A time series holds readings that share their stamps: a wide table's columns, or a long table's tag."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask
from .period import Sampling, sampling
from .stamps import Stamps, joined


@dataclass(frozen=True, eq=False)
class TimeSeries:
    source: str
    names: tuple[str, ...]
    values: Floats
    stamps: Stamps

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def sampling(self) -> Sampling:
        """Of a stream that is in order."""
        return sampling(self.stamps.micros)

    def take(self, rows: Ints | Mask | slice) -> "TimeSeries":
        return replace(self, values=self.values[rows], stamps=self.stamps.take(rows))


def concatenated(streams: Sequence[TimeSeries]) -> TimeSeries:
    """Streams of the same names, one after another."""
    if len(streams) == 1:
        return streams[0]
    values = np.concatenate([stream.values for stream in streams])
    source = describe_sources([stream.source for stream in streams])
    return TimeSeries(source, streams[0].names, values, joined([stream.stamps for stream in streams]))


def describe_sources(sources: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(sources))
    return ", ".join(distinct) if len(distinct) <= 3 else f"{distinct[0]} and {len(distinct) - 1} more files"


def last_valid(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    """For sorted keys: the last row of each key, and each column's last reading under that key."""
    last = np.flatnonzero(np.append(np.diff(keys) != 0, True))
    if len(last) == len(keys):
        return last, values
    merged = np.full((len(last), values.shape[1]), np.nan)
    first, rows = np.insert(last[:-1] + 1, 0, 0), np.arange(len(keys))
    for column, readings in enumerate(values.T):
        latest = np.maximum.accumulate(np.where(np.isnan(readings), -1, rows))[last]
        merged[latest >= first, column] = readings[latest[latest >= first]]
    return last, merged
