"""Recursions for the arrival covariance."""

from dataclasses import dataclass

import numpy as np

from ...protocol.arrays import Floats, Mask
from .system import System


@dataclass(frozen=True, eq=False)
class Riccati:
    """P ← A P Aᵀ + Q − (A P Cᵀ + S)(C P Cᵀ + R)⁻¹(A P Cᵀ + S)ᵀ, over the sensors that are present."""

    transition: Floats
    output: Floats
    process_noise: Floats
    sensor_noise: Floats
    cross_noise: Floats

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
        return cls(
            transition=system.transition[own, own],
            output=system.output @ system.transition[:, own],
            process_noise=noise,
            sensor_noise=direct @ noise @ direct.T + system.sensor_noise,
            cross_noise=noise @ direct.T,
        )

    def step(self, covariance: Floats, present: Mask) -> Floats:
        """In Joseph's form, where rounding in the gain cannot make the result indefinite."""
        output, cross = self.output[present], self.cross_noise[:, present]
        noise = self.sensor_noise[np.ix_(present, present)]
        spread = covariance @ output.T
        gain = np.linalg.solve(output @ spread + noise, (self.transition @ spread + cross).T).T
        closed = self.transition - gain @ output
        following = closed @ covariance @ closed.T + self.process_noise + gain @ (gain @ noise - 2 * cross).T
        return (following + following.T) / 2

    def steady(self) -> Floats | None:
        """The limit with every sensor present, by doubling; None if it grows without bound."""
        lean = np.linalg.solve(self.sensor_noise, self.output)
        transition = (self.transition - self.cross_noise @ lean).T
        information = self.output.T @ lean
        covariance = self.process_noise - self.cross_noise @ np.linalg.solve(
            self.sensor_noise, self.cross_noise.T
        )
        identity = np.eye(len(covariance))
        with np.errstate(all="ignore"):
            for _ in range(24):
                try:
                    damping = np.linalg.inv(identity + information @ covariance)
                except np.linalg.LinAlgError:
                    return None
                damped = damping @ transition
                growth = transition.T @ covariance @ damped
                information = information + transition @ (damping @ information) @ transition.T
                transition = transition @ damped
                covariance = covariance + (growth + growth.T) / 2
                if not np.trace(covariance) < 1e9:
                    return None
                if np.all(np.diag(growth) <= 1e-10 * np.diag(covariance)):
                    break
        return covariance
