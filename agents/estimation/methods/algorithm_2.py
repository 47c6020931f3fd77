"""The paper's Algorithm 2.

Agent i varies only its own z_i(k-N) and w_i, with every other subsystem at its prior and undisturbed,
against all the sensors that its states reach within the window. Each sample has two rounds:

    0   y(k), ũ(k), and ẑ_i(k-N-1|k-1) in the payload's `estimate` section
    1   z̄_i(k-N) = Σ_j A_ij ẑ_j(k-N-1|k-1) + B_i ũ_i(k-N-1) + ŵ_i(k-N-1|k-1)
"""

from collections.abc import Sequence

import numpy as np

from ....protocol.arrays import Floats
from ..interface import AgentEstimate
from ..mhe.trajectory import Trajectory
from .block_diagonal import PartitionEstimator


class PartitionedEstimator(PartitionEstimator):
    def set_up(self) -> None:
        name, parts = self.assignment.name, self.dynamics
        self.partition([name], self.model.spec.downstream([name], self.horizon))
        self._own, self._size = parts[name], len(parts[name].offset)
        self._sections = self.slot.sections[name]
        self._transition = np.hstack(list(self._own.transition.values()))
        self._starts = self.slot.index("estimate", self._own.transition)

    def extra_rows(self, trajectory: Trajectory) -> Floats:
        own = self.system.states[self.assignment.name]
        return np.vstack([trajectory.states[0][own], trajectory.disturbance(0)[own]])

    def published(self, index: int) -> slice:
        first = self.window.layout.extra.start
        return slice(first, first + self._size)

    def payload_size(self, peer: str, round_: int) -> int:
        return len(self.dynamics[peer].offset) if round_ else super().payload_size(peer, 0)

    def advance(self, payloads: Sequence[Floats | None]) -> Floats | AgentEstimate:
        self.round += 1
        if self.round == 1:
            return self._prior(self.extend_window(payloads))
        first = self.window.slot(self.window.steps)
        for name, prior in self.hear(payloads).items():
            first[self.slot.sections[name]["prior"]] = prior
        return self.estimate()

    def _prior(self, newest: Floats) -> Floats:
        """Until the window slides, the prior stays the initial guess."""
        first = self.window.slot(self.window.steps)
        if self.window.slid:
            first[self._sections["prior"]] = (
                self._transition @ newest[self._starts]
                + self._own.known_gain @ first[self._sections["inputs"]]
                + self._own.offset * first[0]
                + self.solution[self.window.layout.extra][self._size :]
            )
        return first[self._sections["prior"]].copy()
