"""The arrival covariances that a run has met, so that what follows from one is worked out once.

The recursion depends only on which sensors are present. It settles to a point, or under a regular
pattern such as hourly lab samples to a cycle. Covariances that agree to `TOLERANCE` are merged, which
closes that loop and freezes the gains.
"""

from typing import Generic, TypeVar

import numpy as np

from ....protocol.arrays import Floats

TOLERANCE = 1e-7
LEAST_BYTES, MOST_BYTES = 2**20, 8 * 2**20
_WORTH_KEEPING = 32

Entry = TypeVar("Entry")


class CachedCovariance(Generic[Entry]):
    """One arrival covariance, and what was worked out from it for each pattern of missing readings."""

    __slots__ = ("covariance", "entries")

    def __init__(self, covariance: Floats) -> None:
        self.covariance = covariance
        self.entries: dict[bytes, Entry] = {}


def budget(covariance: Floats, cyclic: bool) -> int:
    """The bytes to keep. Only a cycle repays many entries: dropouts would slowly fill any room."""
    return MOST_BYTES if cyclic else min(max(_WORTH_KEEPING * covariance.nbytes, LEAST_BYTES), MOST_BYTES)


class CovarianceCache(Generic[Entry]):
    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._known: dict[bytes, CachedCovariance[Entry]] = {}
        self._spent = 0

    def find(self, covariance: Floats) -> CachedCovariance[Entry]:
        variance = np.maximum(covariance.diagonal(), 1e-300)
        mark = np.rint(np.log(variance) / TOLERANCE).tobytes()
        known = self._known.get(mark)
        if known:
            scale = np.sqrt(variance)
            if np.all(np.abs(known.covariance - covariance) <= 10 * TOLERANCE * np.outer(scale, scale)):
                return known
            known.entries.clear()
        self.spend(covariance.nbytes)
        arrival = self._known[mark] = CachedCovariance(covariance)
        return arrival

    def spend(self, size: int) -> None:
        """Account for memory kept with an arrival, and forget everything once there is too much."""
        self._spent += size + 2000
        if self._spent > max(self._budget, 8 * size):
            for arrival in self._known.values():
                arrival.entries.clear()
            self._known.clear()
            self._spent = size
