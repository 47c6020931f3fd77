"""A gain multiplied out, so that a window's unconstrained solution is one product with its data."""

import numpy as np

from ....protocol.arrays import Floats
from .layout import SolutionLayout

WORTH_SKIPPING = 20_000
"""Fewer coefficients than this take less time to multiply than the test that would spare them."""


class FusedGain:
    """Most of a large window's rows are only there to be held against their bounds, and can be spared.

    From data d₀ to d, such a row moves by at most Σ_j max_i |F_ij| · |d_j − d₀_j|. While that is less
    than the least distance to a bound at d₀, none can be violated, and those rows keep their old values.
    """

    def __init__(self, matrix: Floats, layout: SolutionLayout) -> None:
        self._matrix, self._layout = matrix, layout
        self._carried, self._limited, self._reported = np.split(matrix, [layout.carried, layout.limited.stop])
        self._reach = np.abs(self._limited).max(axis=0) if self._limited.size > WORTH_SKIPPING else None
        self._anchor, self._anchored = np.zeros(matrix.shape[1]), np.zeros(len(self._limited))
        self._room = 0.0
        self._spared: Floats | None = None

    def solve(self, data: Floats) -> Floats:
        if (
            self._reach is not None
            and self._room > 0
            and self._reach.dot(abs(data - self._anchor)) < self._room
        ):
            self._spared = data
            return np.concatenate((self._carried.dot(data), self._anchored, self._reported.dot(data)))
        solution: Floats = self._matrix.dot(data)
        if self._reach is not None:
            layout, count = self._layout, len(self._limited)
            self._spared, self._anchor, self._anchored = None, data, solution[layout.limited].copy()
            room = np.minimum(self._anchored - layout.lower[:count], layout.upper[:count] - self._anchored)
            # The cap keeps a row that is bounded on one side from running away unseen on the other.
            self._room = 0.999 * float(room.min(initial=10.0))
        return solution

    def complete(self, solution: Floats) -> None:
        """Work out the rows that the last `solve` spared."""
        if self._spared is not None:
            solution[self._layout.limited] = self._limited.dot(self._spared)
