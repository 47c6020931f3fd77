"""Choose the rows that a draft rests on: normal running, without wild values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...protocol.arrays import Floats, Ints, Mask
from ...protocol.table import Table

_MOST_CELLS = 10_000_000
_MOST_ROWS = 50_000
_SPIKE = 10.0
"""In multiples of the span that holds 98% of a column."""
_FAR = 10.0
"""In median absolute deviations, which is about 7 standard deviations of normal noise."""
_SETTLING = 5
"""Samples on either side of a stop that are set aside with it."""


def examined(table: Table, names: Sequence[str], suspects: Sequence[float]) -> tuple[Floats, Ints]:
    """All rows of normal running, or stretches spread over a long history; and the steps between them."""
    most = min(_MOST_ROWS, _MOST_CELLS // len(names))
    rows = np.arange(len(table))
    if len(table) > most:
        starts = np.linspace(0, len(table) - most // 20, 20).astype(np.int64)
        rows = (starts[:, None] + np.arange(most // 20)).ravel()
    values = Table(table.columns, table.values[rows], table.steps[rows]).select(names)
    values[np.isin(values, suspects)] = np.nan
    running = ~_stopped(values)
    if np.count_nonzero(running) > len(rows) / 5:
        rows, values = rows[running], values[running]
    return _without_spikes(values), np.where(np.diff(rows, prepend=-2) == 1, table.steps[rows], 0)


def _stopped(values: Floats) -> Mask:
    """Rows in which nearly nothing moves, or a quarter of the columns are far from their usual values.

    A stop moves all columns together, and so would make each seem to drive, or to read, every other.
    """
    frame = pd.DataFrame(values)
    changes = frame.diff()
    resting = (changes == 0).sum(axis=1) > 0.9 * changes.count(axis=1)
    still = resting.rolling(2 * _SETTLING + 1, center=True).min() == 1
    deviations = (frame - frame[~still].median()).abs()
    usual = deviations[~still].median()
    far = (deviations > _FAR * usual.where(usual > 0)).sum(axis=1) > frame.count(axis=1) / 4
    near_a_stop = (still | far).rolling(4 * _SETTLING + 1, center=True, min_periods=1).max()
    return np.asarray(near_a_stop == 1)


def _without_spikes(values: Floats) -> Floats:
    low, high = pd.DataFrame(values).quantile([0.01, 0.99], interpolation="nearest").to_numpy()
    reach = np.where(high > low, _SPIKE * (high - low), 1e15)
    return np.where((values < low - reach) | (values > high + reach), np.nan, values)
