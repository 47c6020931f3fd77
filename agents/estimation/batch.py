"""Many estimators of one agent, stepped side by side, so that tuning needs one exchange a sample for all.

Each is the real estimator's own steady gain. Only what makes a sample differ from the next is left out:
screening, bounds, and the gains of a start or a gap. A missing reading is replaced by its prediction.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.model.plant_model import Dynamics
from ..remainder import Polynomials
from .estimator import WindowEstimator

LIMIT = 1e4
"""A diverging estimator's states are cut off here, so that they stay finite."""


class Batch:
    """Arrays have a leading axis of runs. All estimators have the same shapes, and one own subsystem."""

    def __init__(self) -> None:
        self._gains: list[Floats] = []
        self._models: list[Dynamics] = []

    def add(self, estimator: WindowEstimator) -> None:
        self._name, self._slot, layout = estimator.assignment.name, estimator.slot, estimator.window.layout
        gain = estimator.arrival_cost.steady_gain.fused()[: layout.carried].copy()
        if not estimator.arrival_cost.detectable:
            gain[:], gain[:, 0] = 0, LIMIT
        self._gains.append(gain)
        self._models.append(estimator.dynamics[self._name])
        self._gather, self._samples = layout.problem.gather, estimator.horizon + 1
        self._spec, (self._relifting,) = estimator.model.spec, estimator.reliftings
        self._estimate, self._ahead = layout.estimate[0], layout.ahead[0]

    def start(self) -> None:
        self._gain, self._gains = np.array(self._gains), []
        self._input_gain = np.array(
            [np.vstack([m.known_gain, m.output @ m.known_gain]) for m in self._models]
        )
        self._slots = np.zeros((len(self._gain), self._samples, self._slot.size))
        self._slots[..., 0] = 1
        if self._relifting:
            self._remainders = Polynomials(self._spec, [m.remainder for m in self._models if m.remainder])
        self._solution = np.zeros(self._gain.shape[:2])

    def begin(self, readings: Floats, inputs: Floats, starting: Sequence[int]) -> Floats:
        """The payloads. The runs that are `starting` go by this sample alone, until their window is full."""
        size, sections, newest = self._estimate.stop, self._slot.sections[self._name], self._slots[:, -1]
        if self._relifting:
            arguments = np.concatenate((self._solution, newest), axis=1).take(self._relifting.index, axis=1)
            inputs = np.concatenate((inputs, self._remainders(arguments[None])[0]), axis=1)
        prediction = self._solution[:, self._ahead] + (self._input_gain @ inputs[..., None])[..., 0]
        for run in starting:
            prediction[run] = self._cold_start(self._models[run], readings[run])
        self._slots[:, :-1] = self._slots[:, 1:]
        self.prior, self._starting = prediction[:, :size], starting
        newest[:, sections["readings"]] = np.where(np.isnan(readings), prediction[:, size:], readings)
        newest[:, sections["inputs"]], newest[:, sections["prior"]] = inputs, self.prior
        newest[:, sections["estimate"]] = self._solution[:, self._estimate]
        return newest[:, self._slot.payloads[self._name]].copy()

    def advance(self, payloads: Mapping[str, Floats]) -> Floats:
        """The own lifted states."""
        for name, place in self._slot.payloads.items():
            if name != self._name:
                self._slots[:, -1, place] = payloads[name]
        data = self._slots.reshape(len(self._gain), -1).take(self._gather, axis=1)
        self._solution = (self._gain @ data[..., None])[..., 0].clip(-LIMIT, LIMIT)
        for run in self._starting:
            self._solution[run, self._estimate] = self.prior[run]
        return self._solution[:, self._estimate]

    def _cold_start(self, model: Dynamics, readings: Floats) -> Floats:
        """The state given the own readings and the history's covariance, then the usual readings."""
        usual, spread = (
            model.output @ model.mean + model.output_offset,
            model.output @ model.covariance[self._name],
        )
        sensed = spread @ model.output.T + model.sensor_noise
        sensed += np.diag(model.variance_floor + 1e-4 * sensed.diagonal())
        state = model.mean + spread.T @ np.linalg.solve(sensed, np.nan_to_num(readings - usual))
        return np.concatenate([state, usual])
