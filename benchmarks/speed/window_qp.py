"""An agent's full window as one QP, in the ways that a general solver can be given it.

A form is set up and factorised once for an arrival covariance. From sample to sample only its vectors change.
"""

from time import perf_counter_ns

import daqp
import numpy as np
import osqp
from scipy import sparse
from scipy.linalg import block_diag

from .windows import WindowProblem

FAR = 1e30


class _Form:
    """minimise ½ xᵀ H x + gᵀ x subject to lower ≤ M x ≤ upper. Arrays that stack samples go oldest first."""

    hessian: np.ndarray
    constraints: np.ndarray

    def __init__(self, window: WindowProblem) -> None:
        system, samples, size = window.system, len(window.readings), len(window.prior)
        self.motion = np.eye(samples * size) - np.kron(np.eye(samples, k=-1), system.transition)
        """Takes the states to the first state, and each step's push plus its disturbance."""
        self.output = np.kron(np.eye(samples), system.output)
        covariances = [window.arrival_covariance, *[system.process_noise] * (samples - 1)]
        self.spread = block_diag(*map(np.linalg.cholesky, covariances))
        self.whitener = np.kron(np.eye(samples), np.linalg.inv(np.linalg.cholesky(system.sensor_noise)))
        lower, upper = np.tile(window.lower, samples), np.tile(window.upper, samples)
        self.bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.lower, self.upper = lower[self.bounded].clip(-FAR), upper[self.bounded].clip(None, FAR)
        self.own = (samples - 1) * size + np.arange(size)[window.own]
        self.set_up()

    def free_states(self, window: WindowProblem) -> np.ndarray:
        """The states without any disturbance."""
        states = [window.prior]
        for push in window.pushes:
            states.append(window.system.transition @ states[-1] + push)
        return np.concatenate(states)


class States(_Form):
    """The unknowns are the states, less their free motion: a banded Hessian and simple bounds."""

    def set_up(self) -> None:
        weighted, self.sensed = np.linalg.solve(self.spread, self.motion), self.whitener @ self.output
        self.hessian = weighted.T @ weighted + self.sensed.T @ self.sensed
        self.constraints = np.eye(len(self.motion))[self.bounded]

    def vectors(self, free, residuals):
        return -self.sensed.T @ residuals, self.lower - free[self.bounded], self.upper - free[self.bounded]

    def moved(self, solution):
        return solution[self.own]


class Condensed(_Form):
    """The unknowns are the whitened prior error, disturbances and sensor noise: an identity Hessian."""

    def set_up(self) -> None:
        self.effect = np.linalg.solve(self.motion, self.spread)
        sensed, limited = self.whitener @ self.output @ self.effect, self.effect[self.bounded]
        self.norms = np.linalg.norm(limited, axis=1)
        self.constraints = np.block(
            [
                [sensed, np.eye(len(sensed))],
                [limited / self.norms[:, None], np.zeros((len(limited), len(sensed)))],
            ]
        )
        self.constraints[np.abs(self.constraints) < 1e-14] = 0
        self.hessian = np.eye(self.constraints.shape[1])

    def vectors(self, free, residuals):
        limits = ((limit - free[self.bounded]) / self.norms for limit in (self.lower, self.upper))
        return np.zeros(len(self.hessian)), *(np.concatenate([residuals, x.clip(-FAR, FAR)]) for x in limits)

    def moved(self, solution):
        return self.effect[self.own] @ solution[: len(self.effect)]


class Staged(_Form):
    """The states and the whitened disturbances are both unknowns, tied by the dynamics."""

    def set_up(self) -> None:
        # In units of a typical disturbance, so that both kinds of unknown have a like size.
        self.unit = float(np.median(np.linalg.norm(self.spread, axis=1)))
        self.sensed, size = self.unit * self.whitener @ self.output, len(self.motion)
        self.hessian = block_diag(self.sensed.T @ self.sensed, np.eye(size))
        dynamics = np.hstack([self.motion, -self.spread / self.unit])
        self.constraints = np.vstack([dynamics, np.eye(size, 2 * size)[self.bounded]])

    def vectors(self, free, residuals):
        zeros = np.zeros(len(free))
        limits = (
            ((limit - free[self.bounded]) / self.unit).clip(-FAR, FAR) for limit in (self.lower, self.upper)
        )
        return np.concatenate([-self.sensed.T @ residuals, zeros]), *(
            np.concatenate([zeros, x]) for x in limits
        )

    def moved(self, solution):
        return self.unit * solution[self.own]


class Osqp:
    """Warm-started from the last solution, and checked for convergence every five iterations."""

    def __init__(self, form: _Form, vectors, tolerance: float) -> None:
        self._solver = osqp.OSQP()
        gradient, lower, upper = vectors
        self._solver.setup(
            sparse.triu(form.hessian, format="csc"),
            gradient,
            sparse.csc_matrix(form.constraints),
            lower,
            upper,
            eps_abs=tolerance,
            eps_rel=tolerance,
            check_termination=5,
            max_iter=2000,
            warm_starting=True,
            verbose=False,
        )

    def __call__(self, gradient, lower, upper):
        self._solver.update(q=gradient, l=lower, u=upper)
        return self._solver.solve(raise_error=False).x


class Daqp:
    """It keeps its factors and its active set."""

    def __init__(self, form: _Form, vectors, tolerance: float) -> None:
        self._solver = daqp.Model()
        gradient, lower, upper = vectors
        self._solver.setup(form.hessian, gradient, np.ascontiguousarray(form.constraints), upper, lower)

    def __call__(self, gradient, lower, upper):
        self._solver.update(f=gradient, bupper=upper, blower=lower)
        return self._solver.solve()[0]


def solve_windows(
    windows: list[WindowProblem], kind, solver, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Microseconds for the solver's update and solve alone, and its answers.

    A new solver first solves its window once untimed, so the time of that window is NaN.
    """
    times, answers, covariance = [], [], None
    for window in windows:
        if cold := window.arrival_covariance is not covariance:
            form, covariance = kind(window), window.arrival_covariance
        free = form.free_states(window)
        vectors = form.vectors(free, form.whitener @ (window.readings.ravel() - form.output @ free))
        if cold:
            solve = solver(form, vectors, tolerance)
        start = perf_counter_ns()
        solution = solve(*vectors)
        times.append(np.nan if cold else (perf_counter_ns() - start) / 1000)
        answers.append(free[form.own] + form.moved(solution))
    return np.array(times), np.array(answers)
