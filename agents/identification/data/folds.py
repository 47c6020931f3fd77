"""Blocked cross-validation: which rows are held out together, and which of those are replayed."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ....protocol.arrays import Ints, Mask

FOLDS = 5
LONGEST_REPLAY = 1000
"""Rows of each block that the estimators are run on. Every row counts in the fits."""


class Folds:
    """Consecutive blocks of a history. All agents derive the same ones."""

    def __init__(self, starts: Mask) -> None:
        self.starts = starts
        self.episode_start: Ints = np.maximum.accumulate(np.arange(len(starts)) * starts)
        self.blocks = [slice(*pair) for pair in pairwise(len(starts) * i // FOLDS for i in range(FOLDS + 1))]

    @cached_property
    def replayed(self) -> Ints:
        """(folds, length) row numbers."""
        length = min(LONGEST_REPLAY, len(self.starts) // FOLDS)
        return np.add.outer([block.start for block in self.blocks], np.arange(length))

    @cached_property
    def restarts(self) -> Mask:
        restarts: Mask = self.starts[self.replayed]
        restarts[:, 0] = True
        return restarts

    @cached_property
    def settled(self) -> Mask:
        """Replayed rows that are scored: those well after a cold start."""
        return np.array([_after(restarts, 15) for restarts in self.restarts])

    @cached_property
    def steady(self) -> Mask:
        """Those later still. A 95th percentile is thrown by a tail that a mean hardly notices."""
        return np.array([_after(restarts, 4) for restarts in self.restarts])

    def lagged(self, rows: Ints, lags: int) -> Ints:
        """(…, lags + 1): each row and those before it, repeating its episode's first."""
        lagged: Ints = np.maximum(rows[..., None] - np.arange(lags + 1), self.episode_start[rows][..., None])
        return lagged


def _after(restarts: Mask, parts: int) -> Mask:
    """All but the first of that many parts of each stretch, though at least 20 rows and at most half."""
    settled = np.ones(len(restarts), dtype=np.bool_)
    for first, end in pairwise([*np.flatnonzero(restarts), len(restarts)]):
        length = end - first
        settled[first : first + min(max(20, length // parts), length // 2)] = False
    return settled
