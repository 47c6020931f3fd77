"""A model from one's own linear subsystem matrices, in place of an identified one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ...agents.estimation import check_stability, configure, error_radius
from ...agents.estimation.mhe.system import RELATIVE_FLOOR, VAGUEST
from ...protocol.arrays import Floats
from ...protocol.errors import ModelError, suggest
from ...protocol.model.model_file import build_model
from ...protocol.model.plant_model import Dynamics, Lift, PlantModel, SubsystemModel
from ...protocol.spec.plant_spec import PlantSpec

WIDEST_OVERLAP = 16
NOISE_REACH = 100
"""A column without a given range is taken to move by at least this many standard deviations of its noise."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSubsystem:
    """One subsystem's discrete-time model, in the data's units, with vectors in the spec's order.

        x_i(k+1) − x°_i = Σ_j A_ij (x_j(k) − x°_j) + B (u_i(k) − u°) + c + w(k)
        y_i(k)   − y°   = C (x_i(k) − x°_i) + v(k)

    A covariance may be given as a matrix, as its diagonal, or as one variance for all.

    Parameters:
        transition: A_ij, by name: the subsystem's own, and each of its neighbours'.
        process_noise: Q, the covariance of w.
        initial_covariance: P0, the covariance of the first state about `initial_mean`.
        input_gain: B. It is needed if the subsystem has inputs.
        sensor_noise: R, the covariance of v. It is needed if the subsystem has sensors.
        output: C. By default each sensor reads the state that the spec's `measures` names.
        offset: c, which is 0 by default.
        operating_point: x°, u° and y°, by column. By default a state or an input is at 0, and y° = C x°.
        initial_mean: The expected first state, which is x° by default.
        ranges: (low, high) in normal operation, by column. They scale errors and the spec's weights, and
            decide what is flagged as outside or as a spike. By default they are generous guesses from the
            covariances and B.

    Example:
        >>> downstream = koopmesh.LinearSubsystem(
        ...     transition={"tank2": [[0.9]], "tank1": [[0.1]]}, process_noise=1e-4, initial_covariance=1.0
        ... )
    """

    transition: Mapping[str, ArrayLike]
    process_noise: ArrayLike
    initial_covariance: ArrayLike
    input_gain: ArrayLike | None = None
    sensor_noise: ArrayLike | None = None
    output: ArrayLike | None = None
    offset: ArrayLike | None = None
    operating_point: Mapping[str, float] = field(default_factory=dict)
    initial_mean: ArrayLike | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def linear_model(spec: PlantSpec, subsystems: Mapping[str, LinearSubsystem]) -> PlantModel:
    """A model that can be saved and run like an identified one. The spec's lifts play no part.

    It gets the least overlap that is stable, unless the spec gives one. Raises ModelError for matrices
    that do not fit the spec, and if the spec's estimator would diverge on them.
    """
    for name in subsystems:
        if name not in spec.subsystems:
            raise ModelError(f"{spec.source} has no subsystem {name!r}. {suggest(name, spec.subsystems)}")
    for name in spec.subsystems:
        if not isinstance(subsystems.get(name), LinearSubsystem):
            raise ModelError(f"subsystem {name!r} of {spec.source} has no LinearSubsystem. Give it one.")
    checked = {name: _Checked(spec, name, subsystems[name]) for name in spec.subsystems}
    parts = {name: part.scaled(checked) for name, part in checked.items()}
    with threadpool_limits(1):
        overlap, radius = _stable_overlap(build_model(spec, parts, spec.sample_period))
        parts = {name: replace(part, overlap=overlap, spectral_radius=radius) for name, part in parts.items()}
        model = build_model(spec, parts, spec.sample_period)
        check_stability(model)
    return model


def _stable_overlap(model: PlantModel) -> tuple[int, float]:
    spec, given = model.spec, model.spec.estimator.overlap
    overlap = 1 if given is None else given
    while True:
        radius = error_radius(configure(model, method="overlap", overlap=overlap))
        if radius < 1 or given is not None:
            return overlap, radius
        if overlap >= WIDEST_OVERLAP or all(
            spec.region(name, overlap) == spec.region(name, overlap + 1) for name in spec.subsystems
        ):
            raise ModelError(
                f"no overlap up to {overlap} gives these matrices stable error dynamics: the sensors miss "
                "an unstable mode. Add a sensor that sees it, and check that the transition is that of "
                "one sample, not a continuous-time Jacobian."
            )
        overlap += max(1, overlap // 2)


class _Checked:
    """One subsystem's arrays, still in the data's units, and the scales of its columns."""

    def __init__(self, spec: PlantSpec, name: str, given: LinearSubsystem) -> None:
        self._name, own = name, spec.subsystems[name]
        n, inputs, sensors = len(own.states), len(own.inputs), len(own.sensors)
        sources = (name, *own.neighbors)
        self._check_keys("transition", given.transition, sources, "this subsystem or one of its neighbors")
        for key in ("operating_point", "ranges"):
            self._check_keys(key, getattr(given, key), own.columns, "one of this subsystem's columns")
        self._transition = {
            j: self._array(f"transition[{j!r}]", given.transition.get(j), (n, len(spec.subsystems[j].states)))
            for j in sources
        }
        self._input_gain = self._array("input_gain", given.input_gain, (n, inputs))
        output = given.output
        if output is None:
            if unknown := [sensor for sensor in own.sensors if sensor not in own.measures]:
                self._fail("output", f"nothing says what {unknown[0]!r} reads. Give C, or `measures`.")
            output = np.eye(n)[[own.states.index(own.measures[sensor]) for sensor in own.sensors]]
        self._output = self._array("output", output, (sensors, n))
        self._offset = self._array("offset", np.zeros(n) if given.offset is None else given.offset, (n,))
        self._process_noise = self._covariance("process_noise", given.process_noise, n)
        self._sensor_noise = self._covariance("sensor_noise", given.sensor_noise, sensors)
        self._initial = self._covariance("initial_covariance", given.initial_covariance, n)

        def point(columns: tuple[str, ...], usual: Floats) -> Floats:
            values = [given.operating_point.get(c, value) for c, value in zip(columns, usual, strict=True)]
            return self._array("operating_point", values, usual.shape)

        self.point, self._input_point = point(own.states, np.zeros(n)), point(own.inputs, np.zeros(inputs))
        self._sensor_point = point(own.sensors, self._output @ self.point)
        mean = self.point if given.initial_mean is None else given.initial_mean
        self._mean = self._array("initial_mean", mean, (n,))

        prior, noise = self._initial.diagonal(), self._process_noise.diagonal()
        reach = np.sqrt(
            9 * np.where(noise > 0, np.minimum(prior, VAGUEST * noise), prior) + NOISE_REACH**2 * noise
        )
        self.states = self._scale(given, own.states, self._mean, reach)
        # An input at the end of its range moves some state across its own in one sample.
        leverage = np.abs(self._input_gain / self.states.span[:, None]).max(axis=0)
        reach = np.divide(1, leverage, out=np.zeros(inputs), where=leverage > 0)
        self._inputs = self._scale(given, own.inputs, self._input_point, reach)
        middle = self._sensor_point + self._output @ (self.states.low + self.states.span / 2 - self.point)
        reach = np.abs(self._output) @ self.states.span / 2 + 3 * np.sqrt(self._sensor_noise.diagonal())
        self._sensors = self._scale(given, own.sensors, middle, reach)

    def scaled(self, plant: Mapping[str, "_Checked"]) -> SubsystemModel:
        name, states, inputs, sensors = self._name, self.states, self._inputs, self._sensors
        across, of_sensors = states.span[:, None], sensors.span[:, None]
        offset = self.point - states.low + self._offset + self._input_gain @ (inputs.low - self._input_point)
        for j, block in self._transition.items():
            offset += block @ (plant[j].states.low - plant[j].point)
        output_offset = self._sensor_point - sensors.low + self._output @ (states.low - self.point)
        input_gain = self._input_gain * inputs.span / across
        dynamics = Dynamics(
            transition={j: block * plant[j].states.span / across for j, block in self._transition.items()},
            # u(k) has no effect on x(k), only u(k-1) has.
            input_gain=np.hstack([np.zeros_like(input_gain), input_gain]),
            offset=offset / states.span,
            output=self._output * states.span / of_sensors,
            output_offset=output_offset / sensors.span,
            process_noise={name: self._process_noise / across / across.T},
            sensor_noise=self._sensor_noise / of_sensors / of_sensors.T,
            mean=(self._mean - states.low) / states.span,
            covariance={name: self._initial / across / across.T},
        )
        # The ranges say nothing of the noise, so the floor must stay far below the least that was given.
        noise = np.concatenate([dynamics.process_noise[name].diagonal(), dynamics.sensor_noise.diagonal()])
        least = RELATIVE_FLOOR * float(noise[noise > 0].min(initial=1))
        dynamics = replace(dynamics, variance_floor=min(dynamics.variance_floor, max(least, 1e-24)))
        usual_inputs = (self._input_point - inputs.low) / inputs.span
        return SubsystemModel(name, states, inputs, sensors, dynamics, usual_inputs, 1, np.nan)

    def _scale(self, given: LinearSubsystem, columns: tuple[str, ...], middle: Floats, reach: Floats) -> Lift:
        reach = np.where(reach > 0, reach, np.maximum(np.abs(middle), 1))
        low, span = middle - reach, 2 * reach
        for i, column in enumerate(columns):
            if column in given.ranges:
                low[i], high = self._array(f"ranges[{column!r}]", given.ranges[column], (2,))
                if not low[i] < high:
                    self._fail(f"ranges[{column!r}]", "it is empty. Give (low, high) with low below high.")
                span[i] = high - low[i]
        return Lift(low, span)

    def _covariance(self, key: str, given: ArrayLike | None, size: int) -> Floats:
        if given is not None and (values := self._numbers(key, given)).shape in ((), (size,)):
            given = np.eye(size) * values
        matrix = self._array(key, given, (size, size))
        if (matrix.diagonal() < 0).any():
            self._fail(key, "a variance is negative. Give a covariance.")
        # As correlations, so that a column in small units counts as much as one in large units.
        std = np.sqrt(matrix.diagonal())
        std = np.where(std > 0, std, 1e-8 * std.max(initial=0) or 1e-100)
        correlation = matrix / np.outer(std, std)
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
            self._fail(key, "it is not symmetric. Give a covariance, not a factor of one.")
        if np.linalg.eigvalsh(correlation).min(initial=0) < -1e-8:
            self._fail(key, "it is not positive semidefinite. Give a covariance.")
        return (matrix + matrix.T) / 2

    def _array(self, key: str, given: object, shape: tuple[int, ...]) -> Floats:
        if given is None and 0 not in shape:
            self._fail(key, f"it is missing. Give an array of shape {shape}.")
        values = self._numbers(key, [] if given is None else given)
        # A flat list is unambiguous where the matrix has one row or one column.
        if values.ndim < len(shape) and values.size == np.prod(shape) and min(shape) <= 1:
            values = values.reshape(shape)
        if values.shape != shape:
            self._fail(key, f"its shape is {values.shape}, and the spec's columns need {shape}.")
        return values

    def _numbers(self, key: str, given: object) -> Floats:
        try:
            values = np.asarray(given).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            self._fail(key, "it is not an array of real numbers. Give a dense one, with rows of one length.")
        if not np.isfinite(values).all():
            self._fail(key, "it holds NaN or inf. Give finite numbers.")
        return values

    def _check_keys(self, key: str, given: object, known: tuple[str, ...], kind: str) -> None:
        if not isinstance(given, Mapping):
            self._fail(key, f"it is not a mapping. Give {{{known[0]!r}: …}}.")
        for name in given:
            if name not in known:
                self._fail(key, f"{name!r} is not {kind}. {suggest(str(name), known)}")

    def _fail(self, key: str, problem: str) -> NoReturn:
        raise ModelError(f"subsystem {self._name!r}: {key}: {problem}") from None
