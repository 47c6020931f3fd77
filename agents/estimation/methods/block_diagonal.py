"""What the two partition-based methods share: one arrival covariance and one Q a subsystem."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....protocol.arrays import Floats, Mask
from ..arrival_cost.riccati import Riccati
from ..estimator import WindowEstimator
from ..mhe.system import assemble, uncorrelated


class PartitionEstimator(WindowEstimator):
    """Only some subsystems' priors and disturbances are unknowns; the others' are taken as exact."""

    def partition(self, unknown: Sequence[str], sensed: Sequence[str]) -> None:
        scope = self.assignment.scope
        system = assemble({name: uncorrelated(name, self.dynamics[name]) for name in scope}, scope)
        free = np.zeros(len(system.offset))
        for name in unknown:
            free[system.states[name]] = 1
        self.system = replace(
            system,
            process_noise=system.process_noise * free,
            initial_covariance=system.initial_covariance * free,
        )
        self.bounded, self.sensed = self.assignment.subsystems, np.zeros(len(system.output), dtype=np.bool_)
        for name in sensed:
            self.sensed[system.sensors[name]] = True
        self._recursions = [(system.states[name], Riccati.of_partition(system, name)) for name in unknown]

    def steady_covariance(self) -> Floats | None:
        covariance = np.zeros_like(self.system.transition)
        for own, recursion in self._recursions:
            if (block := recursion.steady()) is None:
                return None
            covariance[own, own] = block
        return covariance

    def next_covariance(self, covariance: Floats, present: Mask, steps: int) -> Floats:
        following = np.zeros_like(covariance)
        for own, recursion in self._recursions:
            following[own, own] = recursion.step(covariance[own, own], present[1], steps)
        return following

    def hear(self, payloads: Sequence[Floats | None]) -> dict[str, Floats]:
        """A later round's payloads from within the scope, by sender. The late are noted and left out."""
        pairs = [
            pair
            for pair in zip(self.assignment.peers, payloads, strict=True)
            if pair[0] in self.system.states
        ]
        if late := [name for name, payload in pairs if payload is None]:
            self.late.note(late, self.flags)
        return {name: payload for name, payload in pairs if payload is not None}
