"""The arrival cost ‖z(k−N) − z̄(k−N)‖²_{P⁻¹}, which sums up all that came before the window.

The prior z̄ (n) comes in the payloads. This keeps P (n, n), which takes one step of a Riccati recursion
whenever a sample leaves the window, and hands out the solver that goes with it.
"""

from typing import Protocol

import numpy as np

from ....protocol.arrays import Arrays, Floats, Mask
from ..mhe.cost import Gain
from ..mhe.solver import WindowSolver
from ..mhe.solver_cache import CachedCovariance, CovarianceCache, budget
from ..mhe.window import Window
from .riccati import UNBOUNDED

SMALL = 48
"""Up to this many lifted states, a step of the recursion costs about as much as the rest of a sample."""
EXACT_FOR = (1024, 16)
"""Samples, for a small problem and a larger one, in which an unchanging pattern is followed step by step.

Slow modes take thousands of samples to settle. Later the gains are held, and the covariance catches up
in exact leaps of at most half the time that the pattern has lasted.
"""
LONGEST_LEAP = 4096
MOST_GROWTH = 0.01
"""While a sensor is missing, no variance may grow by more than this share during a leap."""


class Recursion(Protocol):
    """How a method updates its arrival covariance."""

    def steady_covariance(self) -> Floats | None:
        """The limit with every sensor present, if there is one."""

    def next_covariance(self, covariance: Floats, present: Mask, steps: int) -> Floats:
        """`present` is (samples, sensors) of the window that ends."""


class ArrivalCost:
    """It is the steady one at first, until it is told to `restart`."""

    def __init__(self, recursion: Recursion, window: Window, sensed: Mask, qp: str, cyclic: bool) -> None:
        """`sensed` marks the sensors that the cost counts, and `cyclic` says that one is slower."""
        self._recursion, self._window, self._sensed, self._qp = recursion, window, sensed, qp
        initial = self._initial = window.system.initial_covariance
        # Coordinates that a method takes as exact have no covariance to update.
        self._exact_for = EXACT_FOR[int(np.count_nonzero(initial.diagonal())) > SMALL]
        self._unbounded = UNBOUNDED * max(1.0, float(initial.trace()) / 1e3)

        steady = recursion.steady_covariance()
        self.detectable = steady is not None
        self._cache: CovarianceCache[WindowSolver] = CovarianceCache(budget(initial, cyclic))
        self._arrival = self._cache.find(initial if steady is None else steady)
        self._pattern, self._calm, self._pending = b"", 0, 0
        """The missing readings, for how many samples they have been so, and by how many P is behind."""
        self.steady_gain = Gain(
            window.layout.problem, self._arrival.covariance, np.tile(sensed, window.steps + 1)
        )
        self.solver: WindowSolver | None = None

    def restart(self) -> None:
        self._arrival, self._pending, self.solver = self._cache.find(self._initial), 0, None

    def advance(self) -> None:
        """The oldest sample has left the window."""
        if self.solver:
            self._arrival, self._pending = self._next_arrival(self.solver)

    def widen(self, covariance: Floats) -> None:
        """Add to P what the recursion knows nothing of."""
        self._catch_up()
        self._arrival, self._calm = self._cache.find(self._arrival.covariance + covariance), 0

    def update_solver(self) -> WindowSolver:
        """The solver for the present P and the readings that the window now has."""
        pattern = self._window.pattern()
        if pattern == self._pattern:
            self._calm += 1
        else:
            self._catch_up()
            self._pattern, self._calm = pattern, 0
        self.solver = self._arrival.entries.get(pattern) or self._new_solver(pattern)
        return self.solver

    def snapshot(self) -> Arrays:
        sliding = self.solver if self._window.steps == self._window.horizon else None
        arrival, pending = self._next_arrival(sliding) if sliding else (self._arrival, self._pending)
        return {
            "window": np.array([self._window.steps, self._calm], dtype=np.float64),
            "arrival_covariance": arrival.covariance,
            "pending": np.array([float(pending)]),
        }

    def restore(self, snapshot: Arrays) -> None:
        steps, self._calm = map(int, snapshot["window"])
        self._pending = min(max(int(snapshot["pending"][0]), 0), LONGEST_LEAP)
        self._window.restart(min(max(steps, 0), self._window.horizon))
        self._arrival = self._cache.find(snapshot["arrival_covariance"].copy())
        # A window that is still growing keeps its first prior. A full one slides with the next sample.
        self.solver, self._pattern = None, self._window.pattern()

    def _new_solver(self, pattern: bytes) -> WindowSolver:
        window, present = self._window, self._window.present(pattern)
        gain = Gain(window.layout.problem, self._arrival.covariance, (present & self._sensed).ravel())
        solver = WindowSolver(window.layout, gain, present, self._qp, self._cache.spend)
        if window.steps in window.layouts:
            self._cache.spend(2 * gain.matrix.nbytes)
            self._arrival.entries[pattern] = solver
        return solver

    def _next_arrival(self, solver: WindowSolver) -> tuple[CachedCovariance[WindowSolver], int]:
        """The arrival covariance once the window slides, and the samples by which it is then behind."""
        steps = self._pending + 1
        if self._calm > self._exact_for:
            leap = min(1 << ((self._calm - 1).bit_length() - 2), LONGEST_LEAP)
            if steps < leap and steps < self._longest_hold(solver):
                return self._arrival, steps
        return self._following(solver, steps), 0

    def _longest_hold(self, solver: WindowSolver) -> float:
        """With every sensor present no band is too narrow, since none is less than the steady one."""
        if solver.longest_hold is None:
            solver.longest_hold = np.inf
            if not solver.present.all():
                now, then = (a.covariance.diagonal() for a in (self._arrival, self._following(solver, 1)))
                growth = np.divide(then - now, now, out=np.zeros_like(now), where=now > 0).max()
                solver.longest_hold = MOST_GROWTH / max(growth, 1e-30)
        return solver.longest_hold

    def _following(self, solver: WindowSolver, steps: int) -> CachedCovariance[WindowSolver]:
        if steps not in solver.following:
            solver.following[steps] = self._advanced(solver.present, steps)
        return solver.following[steps]

    def _catch_up(self) -> None:
        if self._pending:
            self._arrival, self._pending = (
                self._advanced(self._window.present(self._pattern), self._pending),
                0,
            )

    def _advanced(self, present: Mask, steps: int) -> CachedCovariance[WindowSolver]:
        covariance = self._recursion.next_covariance(self._arrival.covariance, present, steps)
        # An unstable mode may have gone unseen for so long that nothing is known of it.
        return self._cache.find(covariance if covariance.trace() < self._unbounded else self._initial)
