"""The solver of the window problem for one arrival covariance and one pattern of missing readings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....protocol.arrays import Floats, Mask
from .constraints import BoundedProblem
from .cost import Gain
from .fused_gain import FusedGain
from .layout import SolutionLayout
from .solver_cache import CachedCovariance

FUSE_AFTER = 30
"""A gain that has served this often is worth multiplying out."""


class Bands(NamedTuple):
    variance: Floats
    """Of the reported states, scaled."""
    std: Floats
    """In the data's units."""
    of_sensors: list[list[float]]
    """Each own subsystem's prediction variances beyond the usual."""


class WindowSolver:
    """Its costlier parts are worked out on first use, and their size is passed to `spend`."""

    def __init__(
        self, layout: SolutionLayout, gain: Gain, present: Mask, solver: str, spend: Callable[[int], None]
    ) -> None:
        self.layout, self.gain, self.spend = layout, gain, spend
        self.present = present
        """(samples, sensors)."""
        self.following: dict[int, CachedCovariance[WindowSolver]] = {}
        """The arrival covariance some steps on."""
        self.longest_hold: float | None = None
        """The samples for which this gain may be used in place of those that follow it."""
        self.bands: Bands | None = None
        self.coupling: Floats | None = None
        """How the solution answers to other agents' multipliers, for a method that trades them."""
        self._solver, self._uses = solver, 0
        self._fused: FusedGain | None = None
        self._constrained: tuple[BoundedProblem, Floats] | None = None

    def solve(self, data: Floats) -> Floats:
        """The unconstrained solution. Rows that are surely within their bounds may be out of date."""
        if self._fused is not None:
            return self._fused.solve(data)
        self._uses += 1
        if self._uses > FUSE_AFTER:
            matrix = self.gain.fused()
            self._fused = FusedGain(matrix, self.layout)
            self.spend(matrix.nbytes)
        return self.gain.solve(self.layout.problem.free.dot(data))

    def bound(self, solution: Floats, count: int | None = None) -> Floats | None:
        """Move the solution to the optimum under its first `count` bounds, and return the multipliers."""
        layout = self.layout
        if self._fused is not None:
            self._fused.complete(solution)
        if self._constrained is None:
            covariance = self.gain.bounded_covariance()
            covariance[layout.bounded] += np.diag(layout.slack)
            problem = BoundedProblem(covariance[layout.bounded], layout.lower, layout.upper, self._solver)
            self._constrained = problem, np.ascontiguousarray(covariance.T)
            self.spend(2 * covariance.nbytes)
        problem, effect = self._constrained
        multipliers = problem.multipliers(solution[layout.bounded], count)
        if multipliers is not None:
            active = multipliers.nonzero()[0]
            solution += multipliers[active].dot(effect[active])
        return multipliers
