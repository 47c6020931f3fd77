"""A closer look at a solution that breaks a bound or is implausibly large."""

from collections.abc import Sequence

import numpy as np

from ....protocol.arrays import Floats
from .payload import Slot
from .solver import WindowSolver
from .unknowns import HUGE, PLAUSIBLE

RUNAWAY = 10
"""A state this many times larger than the training range, and than every reading and input, has diverged."""


class Reviewer:
    def __init__(self, states: Sequence[str], slot: Slot) -> None:
        self._states = states
        self._readings, self._doubts, self._drives = (
            slot.index(section, slot.sections) for section in ("readings", "doubt", "drive")
        )

    def review(self, prepared: WindowSolver, solution: Floats, slot: Floats, flags: list[str]) -> bool | None:
        """Bring the solution within its bounds. Returns whether one is active, or None if it has diverged."""
        rows, constrained = prepared.rows, False
        if not np.abs(solution).max() < HUGE and self._runs_away(prepared, solution, slot):
            return None
        reported = solution[rows.reported]
        if rows.violated(solution):
            if prepared.bound(solution) is None:
                return None
            # The solver's own tolerance is all that is trimmed here.
            trimmed = np.minimum(np.maximum(reported, rows.reported_bounds[:, 0]), rows.reported_bounds[:, 1])
            if np.abs(trimmed - reported).max() > 1e-4:
                return None
            reported[:], constrained = trimmed, True
        beyond = [i for i, value in enumerate(reported.tolist()) if not PLAUSIBLE[0] <= value <= PLAUSIBLE[1]]
        if beyond and self._runs_away(prepared, solution, slot):
            return None
        flags += [flag for i in beyond if (flag := f"outside:{self._states[i]}") not in flags]
        return constrained

    def _runs_away(self, prepared: WindowSolver, solution: Floats, slot: Floats) -> bool:
        real = slot[self._readings][slot[self._doubts] == 0]
        reach = RUNAWAY * max(1.0, np.abs(real).max(initial=0), np.abs(slot[self._drives]).max(initial=0))
        size = np.abs(solution)
        return not (size[prepared.rows.states].max() < reach and size.max() < HUGE * reach)
