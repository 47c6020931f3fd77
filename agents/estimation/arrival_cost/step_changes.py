"""Following a true step change. No disturbance in the history was like it, so the steady gain would lag."""

import numpy as np

from ....protocol.arrays import Floats
from ..measurements.sensors import CONFIRMATIONS
from ..mhe.system import System
from .covariance import ArrivalCost


class StepChanges:
    """Opens the arrival covariance by a confirmed step's size, once the window begins where the step did."""

    def __init__(self, system: System) -> None:
        self._system, self._sizes = system, np.zeros(len(system.output))
        self.due = 0
        """Samples until then, counting this one; 0 while there is no step."""

    def note(self, name: str, sizes: dict[int, float], transitions: int) -> None:
        """A subsystem's sensors confirmed steps in the newest sample of a window of that many transitions."""
        for sensor, size in sizes.items():
            self._sizes[self._system.sensors[name].start + sensor] = size
        sizes.clear()
        self.due = self.due or 1 + max(transitions - CONFIRMATIONS, 0)

    def count_down(self, arrival_cost: ArrivalCost) -> None:
        self.due -= 1
        if not self.due:
            # The other states are taken to move as they did with that sensor over the history.
            system = self._system
            along = system.initial_covariance @ system.output.T
            sensed = np.einsum("ij,ji->i", system.output, along) + system.sensor_noise.diagonal()
            moves = along * self._sizes / sensed
            arrival_cost.widen(moves @ moves.T)
            self._sizes[:] = 0

    def memory(self) -> Floats:
        return np.append(self._sizes, self.due)

    def recall(self, memory: Floats) -> None:
        self._sizes[:], self.due = memory[:-1], int(memory[-1])
