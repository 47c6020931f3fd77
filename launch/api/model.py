"""The Python API: the commands' own code, on DataFrames and arrays, in the caller's process."""

import logging
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

from ...agents.estimation import AgentEstimate, check_stability, configure
from ...coordinator.scores.assessment import describe_model
from ...protocol.arrays import Floats
from ...protocol.errors import DataError, suggest
from ...protocol.lab_results import ResultQueue, check_durations, in_samples, with_results, without_repeats
from ...protocol.model import model_file
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec import spec_file
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.table import Sample, Table
from ..runners.in_process import Mesh, identify_in_process
from . import linear
from .tables import Data, as_numbers, as_table, row_labels

log = logging.getLogger(__name__)

SpecLike = PlantSpec | Mapping[str, Any] | str | PathLike[str]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates in the data's units, for one sample or, with a leading axis, for many.

    Attributes:
        states: The states' names. Index by one of them to get that state's values.
        values: The estimates, with a column for each state. NaN means that the estimate diverged.
        std: Their standard deviations, in the same shape.
        flags: A tuple such as `("spike:TI1",)` for one sample, and a list of them for many.

    Example:
        >>> estimates = model.estimate(np.array([[2.0, 1.0], [np.nan, 1.0]]))
        >>> estimates["level"].round(1), estimates.flags
        (array([2., 2.]), [(), ('missing:LI',)])
    """

    states: tuple[str, ...]
    values: Floats
    std: Floats
    flags: Any

    def __getitem__(self, state: str) -> Any:
        if state not in self.states:
            raise KeyError(f"there is no state {state!r}. {suggest(state, self.states)}")
        return self.values.T[self.states.index(state)]


class Estimator:
    """All of a model's agents, for stepping inside a loop of your own. `Model.estimator` makes one.

    Example:
        >>> estimator = model.estimator()
        >>> [estimator.step([reading, 1.0]).flags for reading in (2.0, None)]
        [(), ('missing:LI',)]
    """

    def __init__(self, model: PlantModel) -> None:
        check_stability(model)
        self._spec, self._mesh, self._number = model.spec, Mesh(model), 0
        position = {name: i for i, name in enumerate(model.spec.sensors + model.spec.inputs)}
        self._order = [position[name] for name in model.spec.readings]
        self._results, self._period = ResultQueue(model.spec), model.period

    def step(self, readings: Mapping[str, float | None] | ArrayLike) -> Estimates:
        """Take the next sample. Call it once every sampling period, even if every reading is missing.

        Parameters:
            readings: The values by name, or in the order of `Model.sensors + Model.inputs`. A missing one is
                NaN or None. The inputs are those that act from this sample to the next. Lab results
                are not read from here: give them to `add_result`.

        Returns:
            The `Estimates` for this sample.

        Example:
            >>> model.estimator().step({"LI": 2.0, "pump": 1.0}).values.round(1)
            array([2.])
        """
        spec = self._spec
        if isinstance(readings, Mapping | pd.Series):
            for name in spec.readings:
                if name not in readings:
                    hint = suggest(name, map(str, readings.keys()))
                    raise DataError(f"the sample has no {name!r}. {hint} Give None for a missing reading.")
            values = as_numbers([readings[name] for name in spec.readings], spec.readings, 1)
        else:
            values = as_numbers(readings, spec.sensors + spec.inputs, 1)[self._order]
        if spec.labs:
            values = self._results.online(self._number, values)
        self._number += 1
        results = self._mesh.step(Sample(self._number - 1, "", values))
        states, std, flags = _merge(results)
        _warn_if_diverged([flags])
        return Estimates(spec.states, states, std, flags)

    def add_result(self, state: str, value: float, *, age: float | timedelta | None = None) -> None:
        """Give a lab result that has just become known. It corrects the estimate from the next `step` on.

        Results may come in any order. Another value for the same draw corrects the first. A step takes one
        result of each state, and any more wait for the steps after it.

        Parameters:
            state: One of `Model.labs`.
            value: The result, in the data's units.
            age: How long before the next step's sample it was drawn, as a number of samples or a
                `timedelta`. It is rounded down to whole samples. The default is the spec's `lab_delay`.

        Example:
            >>> with_lab = {"subsystems": {"tank": {**spec["subsystems"]["tank"], "labs": ["level"]}}}
            >>> estimator = koopmesh.linear_model(with_lab, {"tank": tank}).estimator()
            >>> earlier = [estimator.step([2.0, 1.0]) for _ in range(20)]
            >>> estimator.add_result("level", 2.0, age=5)
            >>> estimator.step([2.0, 1.0]).values.round(1)
            array([2.])
        """
        spec = self._spec
        if state not in spec.labs:
            hint = suggest(state, spec.labs) if spec.labs else "List it under `labs` in the spec."
            raise DataError(f"{state!r} is not one of the model's labs. {hint}")
        if not math.isfinite(number := float(as_numbers([value], [state], 1)[0])):
            raise DataError(f"the result of {state!r} is {value!r}. Give only results that are numbers.")
        if age is None:
            age = in_samples(spec, spec.lab_delay[state], self._period, "lab_delay")
        elif isinstance(age, timedelta | np.timedelta64):
            if not self._period:
                raise DataError("the model has no sampling period. Give the age as a number of samples.")
            age = pd.Timedelta(age).total_seconds() / self._period
        if not isinstance(age, int | float | np.integer | np.floating) or not 0 <= age < math.inf:
            raise DataError(
                f"the age of a result cannot be {age!r}. Give the samples since its draw, 0 or more, or a "
                "timedelta such as now - drawn."
            )
        self._results.add(state, self._number - math.floor(age + 1e-6), number)


class Model:
    """A plant's subsystem models. `identify`, `linear_model` and `load_model` make one.

    Attributes:
        states: The names of the columns that are estimated.
        sensors: The names of the columns that are measured online.
        inputs: The names of the columns that drive the plant.
        labs: The names of the states that a laboratory measures now and then.

    Example:
        >>> model.states, model.sensors, model.inputs, model.labs
        (('level',), ('LI',), ('pump',), ())
    """

    def __init__(self, model: PlantModel) -> None:
        self._model = model

    def __repr__(self) -> str:
        spec = self._model.spec
        return f"<koopmesh.Model {spec.name!r}: {len(spec.subsystems)} subsystems, {len(spec.states)} states>"

    @property
    def states(self) -> tuple[str, ...]:
        return self._model.spec.states

    @property
    def sensors(self) -> tuple[str, ...]:
        return self._model.spec.sensors

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._model.spec.inputs

    @property
    def labs(self) -> tuple[str, ...]:
        return self._model.spec.labs

    def describe(self) -> str:
        """Say how good the model is.

        Returns:
            The text that `koopmesh identify` prints: held-out errors, the chosen settings and any warnings.

        Example:
            >>> model.describe().splitlines()[0]
            'tank: 1 subsystem, 1 state, 1 sensor'
        """
        return describe_model(self._model)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the model, for `load_model` and the commands to read.

        Parameters:
            folder: Where to write. A model that is already there is replaced, and other files are kept.

        Example:
            >>> model.save("model")
        """
        model_file.save_model(self._model, Path(folder))

    def estimator(self, **settings: object) -> Estimator:
        """Start an estimator that you step yourself.

        Parameters:
            settings: Keys that replace those of the spec's `[estimator]` table.

        Returns:
            An `Estimator` that has seen no sample yet.

        Example:
            >>> estimator = model.estimator(method="centralized", horizon=5)
        """
        return Estimator(configure(self._model, **settings))

    @overload
    def estimate(self, data: NDArray[Any], **settings: object) -> Estimates: ...
    @overload
    def estimate(self, data: Data, **settings: object) -> pd.DataFrame: ...

    def estimate(self, data: Data | NDArray[Any], **settings: object) -> pd.DataFrame | Estimates:
        """Estimate the states over recorded samples.

        Parameters:
            data: The sensors and inputs, as for `identify`, and any results of the `labs`. An array's
                columns are `sensors + inputs`, which `labs` may follow.
            settings: Keys that replace those of the spec's `[estimator]` table.

        Returns:
            A DataFrame with the columns of `estimates.csv`, indexed by time or as `data` was. An array
            gives `Estimates` instead.

        Example:
            >>> model.estimate({"LI": [2.0, None], "pump": [1.0, 1.0]}).round(2).to_dict("list")
            {'level': [1.98, 1.99], 'level_std': [0.1, 0.05], 'flags': ['', 'missing:LI']}
        """
        model = configure(self._model, **settings)
        spec = model.spec
        table = as_table(spec, data, spec.sensors + spec.inputs, model.period, spec.lab_sources)
        table = _logged(with_results(spec, table, model.period))
        check_stability(model)
        mesh = Mesh(model)
        values, std = (np.empty((len(table), len(spec.states))) for _ in range(2))
        flags: list[tuple[str, ...]] = []
        with threadpool_limits(1):
            for sample in table.samples(spec.online):
                results = mesh.step(sample)
                if sample.label is not None:
                    values[len(flags)], std[len(flags)], found = _merge(results)
                    flags.append(found)
        _warn_if_diverged(flags)
        if isinstance(data, np.ndarray):
            return Estimates(spec.states, values, std, flags)
        columns = [*spec.states, *(f"{state}_std" for state in spec.states)]
        frame = pd.DataFrame(np.hstack([values, std]), row_labels(data, table), columns)
        frame["_flags" if "flags" in spec.states else "flags"] = [";".join(found) for found in flags]
        return frame


def load_spec(spec: SpecLike) -> PlantSpec:
    """Read a plant's spec and check it.

    Parameters:
        spec: The path of a `plant.toml`, or a mapping with the same keys.

    Returns:
        The checked spec, which is only for passing on to `identify` or `linear_model`.

    Example:
        >>> checked = koopmesh.load_spec(spec)
    """
    if isinstance(spec, PlantSpec):
        return spec
    return spec_file.parse_spec(spec) if isinstance(spec, Mapping) else spec_file.load_spec(spec)


def identify(spec: SpecLike, data: Data | NDArray[Any], *, columns: Sequence[str] | None = None) -> Model:
    """Learn a model from recorded history. Anything odd in the data is reported as a Python warning.

    Parameters:
        spec: A path, a mapping, or the result of `load_spec`.
        data: A DataFrame, a mapping of columns, a file, a list of DataFrames or of files, or an array.
            The time may be in the index, in a column, or absent.
        columns: The names of an array's columns. Leave it out for other data.

    Returns:
        The `Model`.

    Example:
        >>> pump = np.random.default_rng(0).uniform(0, 2, 200)
        >>> level = np.convolve(pump, [0, *0.5 ** np.arange(50)])[:200]
        >>> learned = koopmesh.identify(spec, {"pump": pump, "level": level, "LI": level})
        >>> learned.estimate(np.array([[2.0, 1.5], [np.nan, 1.5]]))["level"].round(1)
        array([2. , 2.5])
    """
    plant = load_spec(spec)
    if isinstance(data, np.ndarray):
        if columns is None:
            raise DataError("an array has no column names. Give them: identify(spec, array, columns=[…]).")
        data = pd.DataFrame(as_numbers(data, columns, 2), columns=list(columns))
    elif columns is not None:
        raise DataError("`columns` names the columns of an array, and this data has its own names. Drop it.")
    table = without_repeats(plant, as_table(plant, data, plant.columns, plant.sample_period))
    model = identify_in_process(plant, _logged(table))
    assessments = (part.assessment for part in model.subsystems.values())
    own = (warning for found in assessments if found for warning in found.warnings)
    for warning in dict.fromkeys((*model.warnings, *own)):
        warnings.warn(warning, stacklevel=2)
    return Model(model)


def linear_model(spec: SpecLike, subsystems: Mapping[str, linear.LinearSubsystem]) -> Model:
    """Make a model from your own matrices. It can be saved and run like an identified one.

    Parameters:
        spec: As for `identify`. Its lifts play no part.
        subsystems: A `LinearSubsystem` for each subsystem of the spec, by name.

    Returns:
        The `Model`, with the least overlap that is stable unless the spec gives one.

    Example:
        >>> koopmesh.linear_model(spec, {"tank": tank}).states
        ('level',)
    """
    plant = load_spec(spec)
    check_durations(plant, plant.sample_period)
    return Model(linear.linear_model(plant, subsystems))


def load_model(folder: str | PathLike[str]) -> Model:
    """Read a saved model.

    Parameters:
        folder: A folder that `Model.save` or `koopmesh identify` wrote.

    Returns:
        The `Model`. It no longer needs the folder.

    Example:
        >>> model.save("model")
        >>> koopmesh.load_model("model").states
        ('level',)
    """
    model = model_file.load_model(Path(folder))
    # All of it now, so that the folder can be moved or overwritten afterwards.
    list(model.subsystems.values())
    return Model(model)


def _merge(results: Sequence[AgentEstimate]) -> tuple[Floats, Floats, tuple[str, ...]]:
    values, std = np.concatenate([result.values.reshape(2, -1) for result in results], axis=1)
    return values, std, tuple(dict.fromkeys(flag for result in results for flag in result.flags))


def _logged(table: Table) -> Table:
    for note in table.notes:
        log.warning("%s", note)
    return table


def _warn_if_diverged(flags: Sequence[tuple[str, ...]]) -> None:
    if rows := sum(any(flag.startswith("diverged:") for flag in found) for found in flags):
        message = f"The estimate diverged in {rows} of {len(flags)} samples, which hold NaN. See their flags."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
