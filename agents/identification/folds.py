"""Blocked cross-validation: which rows are held out together, and which of those are replayed."""

from itertools import pairwise

import numpy as np

from ...protocol.arrays import Ints, Mask

FOLDS = 5
LONGEST_REPLAY = 1000
"""Rows of each block that the estimators are run on. Every row counts in the fits."""


class Folds:
    """Consecutive blocks of a history. All agents derive the same ones."""

    def __init__(self, starts: Mask) -> None:
        rows = np.arange(len(starts))
        self.starts = starts
        self.episode_start: Ints = np.maximum.accumulate(np.where(starts, rows, 0))
        edges = [len(starts) * i // FOLDS for i in range(FOLDS + 1)]
        self.blocks = [slice(*pair) for pair in pairwise(edges)]
        length = min(LONGEST_REPLAY, len(starts) // FOLDS)
        self.replayed: Ints = np.add.outer(edges[:-1], np.arange(length))
        """(folds, length) row numbers."""
        self.restarts: Mask = starts[self.replayed]
        self.restarts[:, 0] = True
        self.settled: Mask = np.array([_after(restarts, 15) for restarts in self.restarts])
        """Replayed rows that are scored: those well after a cold start."""
        self.steady: Mask = np.array([_after(restarts, 4) for restarts in self.restarts])
        """Those later still. A 95th percentile is thrown by a tail that a mean hardly notices."""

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
