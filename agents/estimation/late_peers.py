"""A peer whose payload has not come is taken to have no readings, and to stay where it was."""

from collections.abc import Sequence
from functools import lru_cache

from ...protocol.arrays import Floats
from ...protocol.model.plan import Assignment
from ...protocol.model.plant_model import PlantModel
from .arrival_cost.outages import LONGEST_RESPONSE, unseen_moves
from .measurements.screening import Measurements
from .mhe.payload import Slot
from .mhe.system import System
from .mhe.window import Window

LATE_STD = 0.1
"""The standard deviation, in training ranges, of what stands in for a late peer's readings."""


class LatePeers:
    def __init__(self, model: PlantModel, assignment: Assignment, system: System, slot: Slot) -> None:
        self._model, self._assignment, self._system, self._slot = model, assignment, system, slot
        self.names: tuple[str, ...] = ()
        """Those that are late in this sample."""
        self.samples = self.held_for = 0
        """Samples running in which a peer was late; and in which that was so or an own input was held."""
        self._variance = lru_cache(maxsize=2)(self._unseen_variance)

    def fill(
        self, window: Window, own: Floats, payloads: Sequence[Floats | None], start: bool, flags: list[str]
    ) -> bool:
        """Fill the window's newest slot. Returns whether a peer is late."""
        slot, late = window.slot(0), []
        slot[:] = window.slot(1)
        slot[0], slot[1 : 1 + len(own)] = 1, own
        for name, payload in zip(self._assignment.peers, payloads, strict=True):
            place, sections = self._slot.payloads[name], self._slot.sections[name]
            if payload is not None:
                slot[place] = payload[: place.stop - place.start]
                continue
            late.append(name)
            part = self._model.subsystems[name]
            if start:
                slot[place] = Measurements(self._model.spec.subsystems[name], part).blank_payload()
            slot[sections["uncertainty"]] = LATE_STD
            inputs = slot[sections["inputs"]][: part.dynamics.input_gain.shape[1]]
            inputs[part.inputs.size :] = inputs[: len(inputs) - part.inputs.size].copy()
        self.names, self.samples = (), self.samples + 1 if late else 0
        if late:
            self.note(late, flags)
        return bool(late)

    def note(self, late: Sequence[str], flags: list[str]) -> None:
        self.names += tuple(name for name in late if name not in self.names)
        self.samples = max(self.samples, 1)
        flags += [flag for name in late if (flag := f"degraded:{name}") not in flags]

    def variance(self) -> Floats:
        """What holding the late peers' inputs and states adds to the variance of the own states."""
        return self._variance(
            self.names, min(1 << (max(self.held_for, 1) - 1).bit_length(), LONGEST_RESPONSE)
        )

    def _unseen_variance(self, names: tuple[str, ...], samples: int) -> Floats:
        system, parts = self._system, self._model.subsystems
        own = self._assignment.subsystems
        rows = [system.states[name].start + i for name in own for i in range(len(parts[name].states.low))]
        # The difference of two independent values has a variance of a sixth of their range squared.
        return unseen_moves(system, parts, names, samples).diagonal()[rows] / 6
