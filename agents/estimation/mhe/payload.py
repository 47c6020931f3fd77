"""Where each number sits in what the agents publish, and in the row that gathers it for one sample."""

from collections.abc import Iterable, Mapping

import numpy as np

from ....protocol.arrays import Ints
from ....protocol.model.plant_model import Dynamics
from .system import spans


class Slot:
    """One sample's row: the constant 1, then each subsystem's payload.

    A payload for sample k holds, in scaled units and in this order:

        readings     y(k), with the owner's prediction in place of a missing or rejected reading
        uncertainty  0 for a real reading, else the standard deviation of that prediction
        inputs       e(k), the lifted inputs ũ(k), ũ(k-1), …, and then a nonlinear model's remainder r(k)
        variance     of that remainder, as a rule 0
        prior        z̄(k), predicted from the samples up to k-1
        estimate     ẑ(k-1)
    """

    def __init__(self, parts: Mapping[str, Dynamics]) -> None:
        self.sections: dict[str, dict[str, slice]] = {}
        self.payloads: dict[str, slice] = {}
        self.size = 1
        for name, part in parts.items():
            sensors, lifted = part.output.shape
            sizes = {"readings": sensors, "uncertainty": sensors, "inputs": part.known_gain.shape[1]}
            self.sections[name] = spans(
                {**sizes, "variance": lifted if part.remainder else 0, "prior": lifted, "estimate": lifted},
                self.size,
            )
            self.payloads[name] = slice(self.size, self.sections[name]["estimate"].stop)
            self.size = self.payloads[name].stop

    def payload_size(self, name: str) -> int:
        return int(self.payloads[name].stop - self.payloads[name].start)

    def index(self, section: str, names: Iterable[str], samples: Iterable[int] = (0,)) -> Ints:
        """Positions of one section of several subsystems, in slots laid end to end; sample by sample."""
        parts = [self.sections[name][section] for name in names]
        within = np.array([i for part in parts for i in range(part.start, part.stop)], dtype=np.int64)
        return np.add.outer(self.size * np.array(list(samples), dtype=np.int64), within).ravel()
