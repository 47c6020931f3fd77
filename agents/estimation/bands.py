"""From the model's variance of a state to the standard deviation that is reported."""

from collections.abc import Sequence

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.model import SubsystemModel


class Bands:
    """The held-out error variance, plus what the present covariance has over the steady one."""

    def __init__(self, parts: Sequence[SubsystemModel], steady_variance: Floats) -> None:
        counts = [len(part.states.low) for part in parts]
        steady = np.split(steady_variance, np.cumsum(counts)[:-1])
        pairs = list(zip(parts, steady, strict=True))
        self._steady = steady_variance
        self.usual = np.concatenate([p.band.variance if p.band else v for p, v in pairs])
        self._inflation = np.concatenate([p.band.inflation if p.band else np.ones_like(v) for p, v in pairs])
        self.share = np.concatenate([p.readout.share if p.readout else np.ones_like(v) for p, v in pairs])
        self._history = 1e-12 + np.concatenate(
            [p.dynamics.covariance[p.name].diagonal()[: len(v)] for p, v in pairs]
        )

    def variance(self, model_variance: Floats) -> Floats:
        excess = np.maximum(model_variance - self._steady, 0)
        unforeseen = self.saturate(np.maximum(self._inflation - 1, 0) * excess)
        variance: Floats = self.usual + self.share**2 * (excess + unforeseen)
        return variance

    def saturate(self, variance: Floats) -> Floats:
        """A rough variance, bent to stay below the state's own over the history: nobody knows less than that."""
        return variance / (1 + variance / self._history)
