"""The bounds on the states and disturbances: lb ≤ Z ≤ ub in the paper's MHE problem.

Given the unconstrained solution m of the bounded coordinates and their posterior covariance Σ, the
constrained window problem is

    minimise ‖x − m‖²_{Σ⁻¹}  subject to  lower ≤ x ≤ upper.

With Σ = L Lᵀ and x = m + L v that is a least-distance problem in v. A solver returns the multipliers
λ of x = m + Σ λ, and every other quantity in the window moves by its covariance with x, times λ.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....protocol.arrays import Floats, Ints

SLACK = 1e-9
"""A violation of this many standard deviations, or of rounding's size, is none."""
JITTER = 1e-11
"""Keeps the factorisation going where coordinates move as one."""

Solver = Callable[[Floats, Floats], Floats | None]
"""(lower, upper) in standard deviations from m, to λ on the same scale; None where it fails."""


class BoundedProblem:
    """One posterior covariance, solved against many unconstrained solutions."""

    def __init__(self, covariance: Floats, lower: Floats, upper: Floats, solver: str) -> None:
        self._lower, self._upper, variance = lower, upper, covariance.diagonal()
        self._std = np.sqrt(np.maximum(variance, min(1e-14, 1e-4 * variance.max() or 1)))
        correlation = (covariance + covariance.T) / (2 * np.outer(self._std, self._std))
        np.fill_diagonal(correlation, 1 + JITTER)
        self._solvers: list[Solver] = [ActiveSet(correlation), OperatorSplitting(correlation)]
        if solver == "osqp":
            self._solvers.reverse()

    def multipliers(self, unconstrained: Floats, count: int | None = None) -> Floats | None:
        """λ under the first `count` bounds, from the chosen solver or else the other; None if both fail."""
        lower, upper = (self._lower - unconstrained) / self._std, (self._upper - unconstrained) / self._std
        if count is not None:
            lower[count:], upper[count:] = -np.inf, np.inf
        for solver in self._solvers:
            if (found := solver(lower, upper)) is not None:
                return found / self._std
        return None


class ActiveSet:
    """DAQP on the violated coordinates, taking in any that its answer pushes out. Most never enter."""

    def __init__(self, correlation: Floats) -> None:
        self._correlation = correlation

    def __call__(self, lower: Floats, upper: Floats) -> Floats | None:
        multipliers, moved = np.zeros(len(lower)), np.zeros(len(lower))
        working = np.zeros(len(lower), dtype=np.bool_)
        while True:
            violated = np.maximum(lower - moved, moved - upper) > SLACK
            if not (violated > working).any():
                return multipliers
            working |= violated
            chosen = working.nonzero()[0]
            rows = self._correlation[chosen]
            found = self._solve(rows, chosen, lower[chosen], upper[chosen])
            if found is None:
                return None
            multipliers[chosen], moved = found, found.dot(rows)

    @staticmethod
    def _solve(rows: Floats, chosen: Ints, lower: Floats, upper: Floats) -> Floats | None:
        if len(chosen) == 1:
            return lower if lower[0] > 0 else upper
        import daqp

        # DAQP's tolerances are absolute, and a bound can lie thousands of standard deviations away.
        scale = max(lower.max(), -upper.min())
        size = len(chosen)
        _, _, status, details = daqp.solve(
            np.eye(size),
            np.zeros(size),
            _factor(rows[:, chosen]),
            np.minimum(upper / scale, 1e30),
            np.maximum(lower / scale, -1e30),
            primal_tol=1e-10,
            sing_tol=1e-14,
        )
        return -scale * np.asarray(details["lam"]) if status == 1 else None


class OperatorSplitting:
    """OSQP on all the bounded coordinates, set up on first use and warm-started from the last solve."""

    def __init__(self, correlation: Floats) -> None:
        self._correlation = correlation
        self._solver: Any = None

    def __call__(self, lower: Floats, upper: Floats) -> Floats | None:
        scale = max(lower.max(), -upper.min())
        if scale <= SLACK:
            return np.zeros(len(lower))
        limits = {"l": np.maximum(lower / scale, -1e30), "u": np.minimum(upper / scale, 1e30)}
        if self._solver is None:
            self._set_up(limits)
        else:
            self._solver.update(**limits)
        result = self._solver.solve(raise_error=False)
        if result.info.status == "interrupted":
            raise KeyboardInterrupt
        if result.info.status != "solved":
            self._solver = None
            return None
        return np.asarray(-scale * result.y, dtype=np.float64)

    def _set_up(self, limits: dict[str, Floats]) -> None:
        import osqp
        from scipy import sparse

        size = len(self._correlation)
        self._solver = osqp.OSQP()
        self._solver.setup(
            P=sparse.csc_matrix(np.eye(size)),
            q=np.zeros(size),
            A=sparse.csc_matrix(_factor(self._correlation)),
            **limits,
            eps_abs=1e-9,
            eps_rel=1e-9,
            max_iter=20_000,
            adaptive_rho_interval=25,
            polishing=True,
            warm_starting=True,
            verbose=False,
        )


def _factor(correlation: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(correlation), dtype=np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, JITTER)))
