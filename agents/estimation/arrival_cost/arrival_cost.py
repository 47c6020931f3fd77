"""The window's length and arrival covariance from sample to sample, and the gains that go with them."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ....protocol.arrays import Arrays, Floats, Mask
from ..mhe.cost import Gain
from ..mhe.solver import WindowSolver
from ..mhe.unknowns import SolutionLayout
from ..mhe.window_data import WindowData
from .cache import MOST_BYTES, CachedCovariance, CovarianceCache, budget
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
    """It starts out steady, with a full window, until it is told to `restart`."""

    def __init__(
        self,
        recursion: Recursion,
        initial: Floats,
        make_rows: Callable[[int], SolutionLayout],
        sensed: Mask,
        horizon: int,
        solver: str,
        cyclic: bool,
    ) -> None:
        """`make_rows` takes a window's transitions. `sensed` marks the sensors that the cost counts.

        `cyclic` says that one of them is on a slower clock.
        """
        self._recursion, self._initial, self._make_rows = recursion, initial, make_rows
        self._sensed, self._horizon, self._solver = sensed, horizon, solver
        self.rows, self.steps = make_rows(horizon), horizon
        self.slid = True
        """The window no longer begins at a start."""
        self._windows = {horizon: self.rows}
        """By their transitions. Large ones that are short of the horizon are let go when they are used."""
        self._keep_short = horizon * self.rows.problem.free.nbytes < 500_000
        # Coordinates that a method takes as exact have no covariance to update.
        self._exact_for = EXACT_FOR[int(np.count_nonzero(initial.diagonal())) > SMALL]

        steady = recursion.steady_covariance()
        self.detectable = steady is not None
        self._arrivals: CovarianceCache[WindowSolver] = CovarianceCache(budget(initial, cyclic))
        self._arrival = self._arrivals.find(initial if steady is None else steady)
        gain = Gain(self.rows.problem, self._arrival.covariance, np.tile(sensed, horizon + 1))
        self.steady_variance = gain.variance()
        self.prepared: WindowSolver | None = None
        self._pattern, self._calm = b"", 0
        self._pending = 0
        """The samples by which the arrival covariance is behind."""
        self._unbounded = UNBOUNDED * max(1.0, float(initial.trace()) / 1e3)

    def build_ahead(self) -> None:
        """Make the windows that a start grows through now, so that the first samples do not wait for them."""
        if self._horizon * self.rows.problem.free.nbytes < MOST_BYTES:
            self._windows |= {steps: self._make_rows(steps) for steps in range(self._horizon)}

    def restart(self) -> None:
        self._resize(0)
        self._arrival, self.slid, self.prepared = self._arrivals.find(self._initial), False, None
        self._pending = 0

    def move_on(self) -> None:
        if self.steps < self._horizon:
            self._resize(self.steps + 1)
            return
        self.slid = True
        if self.prepared:
            self._arrival, self._pending = self._next_arrival(self.prepared)

    def widen(self, covariance: Floats) -> None:
        """Add to the arrival covariance what the recursion knows nothing of."""
        self._catch_up()
        self._arrival, self._calm = self._arrivals.find(self._arrival.covariance + covariance), 0

    def prepare(self, history: WindowData) -> WindowSolver:
        """For the window that ends with the history's newest slot."""
        pattern = self._pattern_of(history)
        if pattern == self._pattern:
            self._calm += 1
        else:
            self._catch_up()
            self._pattern, self._calm = pattern, 0
        self.prepared = self._arrival.entries.get(pattern) or self._prepare(pattern)
        return self.prepared

    def snapshot(self) -> Arrays:
        sliding = self.prepared if self.steps == self._horizon else None
        arrival, pending = self._next_arrival(sliding) if sliding else (self._arrival, self._pending)
        return {
            "window": np.array([self.steps, self._calm], dtype=np.float64),
            "arrival_covariance": arrival.covariance,
            "pending": np.array([float(pending)]),
        }

    def restore(self, snapshot: Arrays, history: WindowData) -> None:
        steps, self._calm = map(int, snapshot["window"])
        self._pending = min(max(int(snapshot["pending"][0]), 0), LONGEST_LEAP)
        self._resize(min(max(steps, 0), self._horizon))
        self._arrival = self._arrivals.find(snapshot["arrival_covariance"].copy())
        # A window that is still growing keeps its first prior. A full one slides with the next sample.
        self.prepared, self.slid, self._pattern = None, False, self._pattern_of(history)

    def _resize(self, steps: int) -> None:
        rows = self._windows.pop(steps, None)
        self.rows, self.steps = rows or self._make_rows(steps), steps
        if self._keep_short or steps == self._horizon:
            self._windows[steps] = self.rows

    def _pattern_of(self, history: WindowData) -> bytes:
        doubts = history.since(self.steps).take(self.rows.problem.doubts)
        if doubts.tobytes() == bytes(doubts.nbytes):
            # The length tells windows apart even where there are no sensors.
            return bytes(len(doubts) or self.steps + 1)
        return doubts.astype(np.bool_).tobytes()

    def _prepare(self, pattern: bytes) -> WindowSolver:
        problem, present = self.rows.problem, self._present(pattern)
        gain = Gain(problem, self._arrival.covariance, (present & self._sensed).ravel())
        prepared = WindowSolver(self.rows, gain, present, self._solver, self._arrivals.spend)
        if self.steps in self._windows:
            self._arrivals.spend(2 * gain.matrix.nbytes)
            self._arrival.entries[pattern] = prepared
        return prepared

    def _present(self, pattern: bytes) -> Mask:
        """(samples, sensors)."""
        missing = np.frombuffer(pattern, dtype=np.bool_)[: len(self.rows.problem.doubts)]
        return ~missing.reshape(self.steps + 1, -1)

    def _next_arrival(self, prepared: WindowSolver) -> tuple[CachedCovariance[WindowSolver], int]:
        """The arrival covariance once the window slides, and the samples by which it is then behind."""
        steps = self._pending + 1
        if self._calm > self._exact_for:
            leap = min(1 << ((self._calm - 1).bit_length() - 2), LONGEST_LEAP)
            if steps < leap and steps < self._longest_hold(prepared):
                return self._arrival, steps
        return self._following(prepared, steps), 0

    def _longest_hold(self, prepared: WindowSolver) -> float:
        """With every sensor present no band is too narrow, since none is less than the steady one."""
        if prepared.longest_hold is None:
            prepared.longest_hold = np.inf
            if not prepared.present.all():
                now, then = (a.covariance.diagonal() for a in (self._arrival, self._following(prepared, 1)))
                growth = np.divide(then - now, now, out=np.zeros_like(now), where=now > 0).max()
                prepared.longest_hold = MOST_GROWTH / max(growth, 1e-30)
        return prepared.longest_hold

    def _following(self, prepared: WindowSolver, steps: int) -> CachedCovariance[WindowSolver]:
        if steps not in prepared.following:
            prepared.following[steps] = self._advanced(prepared.present, steps)
        return prepared.following[steps]

    def _catch_up(self) -> None:
        if self._pending:
            self._arrival, self._pending = self._advanced(self._present(self._pattern), self._pending), 0

    def _advanced(self, present: Mask, steps: int) -> CachedCovariance[WindowSolver]:
        covariance = self._recursion.next_covariance(self._arrival.covariance, present, steps)
        # An unstable mode may have gone unseen for so long that nothing is known of it.
        return self._arrivals.find(covariance if covariance.trace() < self._unbounded else self._initial)
