"""The MHE cost, and its minimum without constraints. The paper's centralized MHE problem is this one.

    minimise over δ (n) and w (N, n)    ‖δ‖²_{P⁻¹} + Σ_t ‖w(t)‖²_{Q⁻¹} + Σ_t ‖v(t)‖²_{R⁻¹}

The first term is the arrival cost. With the trajectory substituted, the minimiser is the Gaussian
conditional mean: what the model alone gives, plus a gain of (wanted rows, (N+1) · sensors) times the
sensors' residuals. That form inverts neither P nor Q, which are near singular.
"""

from functools import cached_property

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask
from .trajectory import Trajectory


class Problem:
    """What is wanted from a window, in the terms that stay the same from sample to sample.

    The first `tracked` rows are those whose variance is reported; `bounded` are those with bounds.
    """

    def __init__(self, trajectory: Trajectory, wanted: Floats, tracked: Ints, bounded: slice) -> None:
        residuals = trajectory.residuals
        self.gather, self.uncertainties, self.tracked, self.bounded = (
            trajectory.gather,
            trajectory.uncertainties,
            tracked,
            bounded,
        )
        self.size = len(wanted)
        self.free = np.vstack([rows[:, : len(trajectory.gather)] for rows in (wanted, residuals)])
        """Maps the data to the wanted rows and the residuals, with all unknowns at zero."""
        self.wanted_start, self.sensed_start = trajectory.start(wanted), -trajectory.start(residuals)
        self.sensor_noise = np.kron(np.eye(trajectory.steps + 1), trajectory.system.sensor_noise)
        self.sensed_noise = trajectory.noise_covariance(residuals, residuals) + self.sensor_noise
        self.cross_noise = -trajectory.noise_covariance(wanted, residuals)
        self.bounded_noise = trajectory.noise_covariance(wanted, wanted[bounded])
        self.tracked_start = self.wanted_start[tracked]
        self.tracked_noise = np.diag(trajectory.noise_covariance(wanted[tracked], wanted[tracked])).copy()


class Gain:
    """A problem's unconstrained solution for one arrival covariance and one pattern of present sensors."""

    def __init__(self, problem: Problem, arrival_covariance: Floats, present: Mask) -> None:
        self.problem, self.arrival_covariance = problem, arrival_covariance
        spread = arrival_covariance @ problem.sensed_start.T
        self._cross = problem.wanted_start @ spread + problem.cross_noise
        self._present, self._sensed = present, problem.sensed_start @ spread + problem.sensed_noise
        cross = self._cross
        if np.count_nonzero(present) < len(present):
            # A missing reading is given a unit variance and no covariance, and so gets no weight.
            self._sensed = np.where(np.outer(present, present), self._sensed, np.eye(len(present)))
            cross = cross * present
        self.matrix: Floats = np.ascontiguousarray(np.linalg.solve(self._sensed, cross.T).T)
        """Residuals to corrections. The columns of missing readings are zero."""

    def solve(self, free: Floats) -> Floats:
        """The wanted rows, from `problem.free @ data`."""
        size = self.problem.size
        solution: Floats = free[:size] + self.matrix.dot(free[size:])
        return solution

    def fused(self) -> Floats:
        """The one matrix that takes the data to the wanted rows."""
        return self.solve(self.problem.free)

    def variance(self) -> Floats:
        """Of the tracked rows, given the readings."""
        rows, start = self.problem.tracked, self.problem.tracked_start
        prior = np.vecdot(start @ self.arrival_covariance, start) + self.problem.tracked_noise
        explained = np.vecdot(self.matrix.take(rows, axis=0), self._cross.take(rows, axis=0))
        variance: Floats = np.maximum(prior - explained, 0)
        return variance

    def bounded_covariance(self) -> Floats:
        """Cov(wanted rows, bounded rows), given the readings."""
        problem, bounded = self.problem, self.problem.bounded
        prior = problem.wanted_start @ (self.arrival_covariance @ problem.wanted_start[bounded].T)
        return prior + problem.bounded_noise - self.matrix @ self._cross[bounded].T

    @cached_property
    def precision(self) -> Floats:
        """The inverse covariance of the residuals, zero for missing readings."""
        precision: Floats = np.linalg.inv(self._sensed) * self._present
        return precision
