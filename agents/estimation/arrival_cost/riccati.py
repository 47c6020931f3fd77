"""The Riccati recursions of the arrival covariance P (n, n): the Kalman filter's, and the paper's for P_i."""

from typing import NamedTuple

import numpy as np

from ....protocol.arrays import Floats, Mask
from ..mhe.system import System

UNBOUNDED = 1e8
"""A covariance with a larger trace, in scaled units, says that nothing is known."""


class Leap(NamedTuple):
    """Many steps of the recursion as one: P ← H + Fᵀ P (I + G P)⁻¹ F."""

    steps: int
    transition: Floats
    information: Floats
    covariance: Floats

    def doubled(self) -> "Leap":
        _, transition, information, covariance = self
        damping = np.linalg.inv(np.eye(len(covariance)) + information @ covariance)
        damped = damping @ transition
        return Leap(
            2 * self.steps,
            transition @ damped,
            information + _symmetric(transition @ (damping @ information) @ transition.T),
            covariance + _symmetric(transition.T @ covariance @ damped),
        )

    def __call__(self, covariance: Floats) -> Floats:
        damped = np.linalg.solve(np.eye(len(covariance)) + self.information @ covariance, self.transition)
        return self.covariance + _symmetric(self.transition.T @ covariance @ damped)


class Riccati:
    """P ← A P Aᵀ + Q − (A P Cᵀ + S)(C P Cᵀ + R)⁻¹(A P Cᵀ + S)ᵀ, over the sensors that are present."""

    def __init__(
        self, transition: Floats, output: Floats, noise: Floats, sensed: Floats, cross: Floats
    ) -> None:
        self._transition, self._output = transition, output
        self._process_noise, self._sensor_noise, self._cross_noise = noise, sensed, cross
        self._last_leap: tuple[bytes, Leap] | None = None

    @classmethod
    def of_region(cls, system: System) -> "Riccati":
        """The Kalman filter's: the covariance of a prediction, from the sample before's readings."""
        cross = np.zeros(system.output.T.shape)
        return cls(system.transition, system.output, system.process_noise, system.sensor_noise, cross)

    @classmethod
    def of_partition(cls, system: System, name: str) -> "Riccati":
        """The paper's distributed update of P_i, from the same sample's readings.

        With the other subsystems taken as known, y(k) = C A_[:,i] z_i(k-1) + C_[:,i] w_i + v.
        """
        own = system.states[name]
        noise, direct = system.process_noise[own, own], system.output[:, own]
        sensed = direct @ noise @ direct.T + system.sensor_noise
        return cls(
            system.transition[own, own],
            system.output @ system.transition[:, own],
            noise,
            sensed,
            noise @ direct.T,
        )

    def step(self, covariance: Floats, present: Mask, steps: int = 1) -> Floats:
        """The result is not finite if it has grown without bound."""
        if steps > 1:
            with np.errstate(all="ignore"):
                try:
                    for power in (1 << i for i in range(steps.bit_length()) if steps >> i & 1):
                        covariance = self._leap(present, power)(covariance)
                    return covariance
                except np.linalg.LinAlgError:
                    return np.full_like(covariance, np.inf)
        output, noise, cross = self._restricted(present)
        spread = covariance @ output.T
        gain = np.linalg.solve(output @ spread + noise, (self._transition @ spread + cross).T).T
        # Joseph's form, where rounding in the gain cannot make the result indefinite.
        closed = self._transition - gain @ output
        return _symmetric(
            closed @ covariance @ closed.T + self._process_noise + gain @ (gain @ noise - 2 * cross).T
        )

    def steady(self, tolerance: float = 1e-5) -> Floats | None:
        """The limit with every sensor present, by doubling; None if it grows without bound.

        Doubling converges quadratically, so the error is near the square of `tolerance`.
        """
        leap = self._single(np.ones(len(self._output), dtype=np.bool_))
        with np.errstate(all="ignore"):
            while leap.steps < 2**24:
                before = leap.covariance.diagonal()
                try:
                    leap = leap.doubled()
                except np.linalg.LinAlgError:
                    return None
                if not leap.covariance.trace() < UNBOUNDED:
                    return None
                if np.all(leap.covariance.diagonal() <= before * (1 + tolerance)):
                    break
        return leap.covariance

    def _restricted(self, present: Mask) -> tuple[Floats, Floats, Floats]:
        if present.all():
            return self._output, self._sensor_noise, self._cross_noise
        return self._output[present], self._sensor_noise[present][:, present], self._cross_noise[:, present]

    def _single(self, present: Mask) -> Leap:
        output, noise, cross = self._restricted(present)
        lean = np.linalg.solve(noise, output)
        unexplained = self._process_noise - cross @ np.linalg.solve(noise, cross.T)
        return Leap(1, (self._transition - cross @ lean).T, output.T @ lean, unexplained)

    def _leap(self, present: Mask, steps: int) -> Leap:
        pattern, leap = self._last_leap or (b"", None)
        if leap is None or pattern != present.tobytes() or leap.steps > steps:
            leap = self._single(present)
        while leap.steps < steps:
            leap = leap.doubled()
        self._last_leap = present.tobytes(), leap
        return leap


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
