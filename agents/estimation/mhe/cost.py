"""The window problem, condensed.

Over a window of samples 0…N the unknowns are δ = z(0) − z̄(0) and the disturbances w(0)…w(N−1). MHE
minimises

    ‖δ‖²_{P⁻¹} + Σ ‖w‖²_{Q⁻¹} + Σ ‖y − C z − d‖²_{R⁻¹}.

Every state in the window is linear in the known data and the unknowns, so without bounds the minimiser
is the Gaussian conditional mean: what the model alone gives, plus a gain times the sensors' residuals.
That form inverts neither P nor Q, which are near singular.
"""

from functools import cached_property

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask
from .payload import Slot
from .system import System, spans


class Window:
    """A system's trajectory over `steps` transitions, as rows of coefficients on [data, δ, w]."""

    def __init__(self, system: System, slot: Slot, steps: int) -> None:
        self.system, self.steps = system, steps
        members, samples, size = list(system.states), range(steps + 1), len(system.offset)
        gathered = {
            "one": np.zeros(1, dtype=np.int64),
            "prior": slot.index("prior", members),
            "readings": slot.index("readings", members, samples),
            "drive": slot.index("drive", members, samples[1:]),
            # The slot of sample t holds the outside's estimate for t-1, which is what drives z(t).
            "outside": slot.index("estimate", system.outside, samples[1:] or samples),
        }
        self.gather: Ints = np.concatenate(list(gathered.values()))
        """Picks the data out of the window's slots."""
        self.doubts: Ints = slot.index("doubt", members, samples)
        sizes = {key: len(index) for key, index in gathered.items()}
        self._columns = spans({**sizes, "start": size, "noise": size * steps})
        self.width = self._columns["noise"].stop
        self.states = [self._unit("prior", 0, size)]
        """z(0)…z(N)."""
        self.states[0][:, self._columns["start"]] = np.eye(size)
        for t in range(steps):
            state = self._advance(self.states[t], slice(None), t)
            state[:, self._part("drive", t, system.input_gain.shape[1])] += system.input_gain
            state[:, self._part("noise", t, size)] += np.eye(size)
            self.states.append(state)

    def disturbance(self, t: int) -> Floats:
        """w(t), or zeros where the window has none."""
        size = len(self.system.offset)
        return self._unit("noise", t, size) if 0 <= t < self.steps else np.zeros((size, self.width))

    def outputs(self, t: int) -> Floats:
        """C z(t) + d."""
        rows = self.system.output @ self.states[t]
        rows[:, 0] += self.system.output_offset
        return rows

    def ahead(self, name: str) -> Floats:
        """A member's next state and sensor values, but for the inputs' share, with the outside held."""
        states, sensors = self.system.states[name], self.system.sensors[name]
        state = self._advance(self.states[-1], states, max(self.steps - 1, 0))
        output = self.system.output[sensors, states] @ state
        output[:, 0] += self.system.output_offset[sensors]
        return np.vstack([state, output])

    @cached_property
    def residuals(self) -> Floats:
        """y − C z − d for every sample, oldest first."""
        predicted = np.vstack([self.outputs(t) for t in range(self.steps + 1)])
        return self._unit("readings", 0, len(predicted)) - predicted

    def shrink(self) -> None:
        """Let go of the states, which are most of its size. A `Problem` can still be made of it."""
        _ = self.residuals
        self.states.clear()

    def start(self, rows: Floats) -> Floats:
        """The coefficients on δ."""
        return np.ascontiguousarray(rows[:, self._columns["start"]])

    def noise_covariance(self, rows: Floats, others: Floats) -> Floats:
        """The disturbances' share of Cov(rows, others)."""
        noise, size = self._columns["noise"], len(self.system.offset)
        weighted = others[:, noise].reshape(-1, size) @ self.system.process_noise
        return rows[:, noise] @ weighted.reshape(len(others), size * self.steps).T

    def _advance(self, state: Floats, rows: slice, t: int) -> Floats:
        system = self.system
        following = system.transition[rows] @ state
        following[:, 0] += system.offset[rows]
        following[:, self._part("outside", t, system.coupling.shape[1])] += system.coupling[rows]
        return following

    def _part(self, kind: str, t: int, size: int) -> slice:
        first = self._columns[kind].start + t * size
        return slice(first, first + size)

    def _unit(self, kind: str, t: int, size: int) -> Floats:
        return np.eye(size, self.width, self._part(kind, t, size).start)


class Problem:
    """What is wanted from a window, in the terms that stay the same from sample to sample.

    The first `tracked` rows are those whose variance is reported; `bounded` are those with bounds.
    """

    def __init__(self, window: Window, wanted: Floats, tracked: Ints, bounded: slice) -> None:
        residuals = window.residuals
        self.gather, self.doubts, self.tracked, self.bounded = window.gather, window.doubts, tracked, bounded
        self.size = len(wanted)
        self.free = np.vstack([rows[:, : len(window.gather)] for rows in (wanted, residuals)])
        """Maps the data to the wanted rows and the residuals, with all unknowns at zero."""
        self.wanted_start, self.sensed_start = window.start(wanted), -window.start(residuals)
        self.sensor_noise = np.kron(np.eye(window.steps + 1), window.system.sensor_noise)
        self.sensed_noise = window.noise_covariance(residuals, residuals) + self.sensor_noise
        self.cross_noise = -window.noise_covariance(wanted, residuals)
        self.bounded_noise = window.noise_covariance(wanted, wanted[bounded])
        self.tracked_start = self.wanted_start[tracked]
        self.tracked_noise = np.diag(window.noise_covariance(wanted[tracked], wanted[tracked])).copy()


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
