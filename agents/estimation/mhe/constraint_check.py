"""Enforce the constraints on a solution that breaks one, and tell when the estimate has diverged."""

from collections.abc import Sequence

import numpy as np

from ....protocol.arrays import Floats
from .layout import HUGE, PLAUSIBLE
from .payload import Slot
from .solver import WindowSolver

RUNAWAY = 10
"""A state this many times larger than the training range, and than every reading and input, has diverged."""


class ConstraintCheck:
    def __init__(self, states: Sequence[str], slot: Slot) -> None:
        self._states = states
        self._readings, self._doubts, self._drives = (
            slot.index(section, slot.sections) for section in ("readings", "uncertainty", "inputs")
        )

    def enforce(self, solver: WindowSolver, solution: Floats, slot: Floats, flags: list[str]) -> bool | None:
        """Bring the solution within its bounds. Returns whether one is active, or None if it has diverged."""
        layout, constrained = solver.layout, False
        if not np.abs(solution).max() < HUGE and self._runs_away(solver, solution, slot):
            return None
        reported = solution[layout.reported]
        if layout.violated(solution):
            if solver.bound(solution) is None:
                return None
            # The solver's own tolerance is all that is trimmed here.
            trimmed = np.minimum(
                np.maximum(reported, layout.reported_bounds[:, 0]), layout.reported_bounds[:, 1]
            )
            if np.abs(trimmed - reported).max() > 1e-4:
                return None
            reported[:], constrained = trimmed, True
        beyond = [i for i, value in enumerate(reported.tolist()) if not PLAUSIBLE[0] <= value <= PLAUSIBLE[1]]
        if beyond and self._runs_away(solver, solution, slot):
            return None
        flags += [flag for i in beyond if (flag := f"outside:{self._states[i]}") not in flags]
        return constrained

    def _runs_away(self, solver: WindowSolver, solution: Floats, slot: Floats) -> bool:
        real = slot[self._readings][slot[self._doubts] == 0]
        reach = RUNAWAY * max(1.0, np.abs(real).max(initial=0), np.abs(slot[self._drives]).max(initial=0))
        size = np.abs(solution)
        return not (size[solver.layout.states].max() < reach and size.max() < HUGE * reach)
