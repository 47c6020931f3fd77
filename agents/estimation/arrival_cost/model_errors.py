"""Widen the arrival covariance by the variances that nonlinear subsystems publish for their remainders."""

import numpy as np

from ....protocol.arrays import Floats
from ..mhe.payload import Slot
from ..mhe.system import System
from .covariance import ArrivalCost


class ModelErrors:
    def __init__(self, system: System, slot: Slot) -> None:
        """A state that a method takes as exact stays so."""
        names = [name for name in system.states if len(slot.index("variance", [name]))]
        self._size, self._index = len(system.offset), slot.index("variance", names)
        self._states = [
            i for name in names for i in range(system.states[name].start, system.states[name].stop)
        ]
        self._unknown = system.initial_covariance.diagonal() > 0
        self._zeros, self.possible = np.zeros(len(self._index)).tobytes(), bool(names)

    def allow_for(self, slot: Floats, arrival_cost: ArrivalCost) -> None:
        if (variances := slot.take(self._index)).tobytes() != self._zeros:
            added = np.zeros(self._size)
            added[self._states] = variances
            arrival_cost.widen(np.diag(added * self._unknown))
