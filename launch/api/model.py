"""The Python API: the commands' own code, on DataFrames and arrays, in the caller's process."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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

    `estimates["CA1"]` picks a state. NaN means that the estimate diverged.
    """

    states: tuple[str, ...]
    values: Floats
    std: Floats
    flags: Any
    """A tuple such as ("spike:TI1",) for one sample, and a list of them for many."""

    def __getitem__(self, state: str) -> Any:
        if state not in self.states:
            raise KeyError(f"there is no state {state!r}. {suggest(state, self.states)}")
        return self.values.T[self.states.index(state)]


class Estimator:
    """All of a model's agents, for stepping inside a loop of one's own. `Model.estimator` makes one."""

    def __init__(self, model: PlantModel) -> None:
        check_stability(model)
        self._spec, self._mesh, self._number = model.spec, Mesh(model), 0
        position = {name: i for i, name in enumerate(model.spec.sensors + model.spec.inputs)}
        self._order = [position[name] for name in model.spec.online]

    def step(self, readings: Mapping[str, float | None] | ArrayLike) -> Estimates:
        """Take the next sample: by name, or in the order of `Model.sensors + Model.inputs`.

        A missing reading is NaN or None. Call it once every sampling period, even with all of them missing.
        """
        spec = self._spec
        if isinstance(readings, Mapping | pd.Series):
            for name in spec.online:
                if name not in readings:
                    hint = suggest(name, map(str, readings.keys()))
                    raise DataError(f"the sample has no {name!r}. {hint} Give None for a missing reading.")
            values = as_numbers([readings[name] for name in spec.online], spec.online, 1)
        else:
            values = as_numbers(readings, spec.sensors + spec.inputs, 1)[self._order]
        self._number += 1
        results = self._mesh.step(Sample(self._number - 1, "", values))
        states, std, flags = _merge(results)
        _warn_if_diverged([flags])
        return Estimates(spec.states, states, std, flags)


class Model:
    """A plant's subsystem models. `identify`, `linear_model` and `load_model` make one."""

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

    def describe(self) -> str:
        """What `koopmesh identify` prints: held-out errors, the chosen settings and any warnings."""
        return describe_model(self._model)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the folder that `load_model` and the commands read."""
        model_file.save_model(self._model, Path(folder))

    def estimator(self, **settings: object) -> Estimator:
        """`settings` replace keys of the spec's [estimator] table, such as method="centralized"."""
        return Estimator(configure(self._model, **settings))

    @overload
    def estimate(self, data: NDArray[Any], **settings: object) -> Estimates: ...
    @overload
    def estimate(self, data: Data, **settings: object) -> pd.DataFrame: ...

    def estimate(self, data: Data | NDArray[Any], **settings: object) -> pd.DataFrame | Estimates:
        """Replay recorded samples. `settings` are as for `estimator`.

        A DataFrame, a mapping of columns or a file gives a DataFrame with the columns of estimates.csv.
        An array, with the columns of `sensors + inputs`, gives `Estimates`.
        """
        model = configure(self._model, **settings)
        spec = model.spec
        table = _logged(as_table(spec, data, spec.sensors + spec.inputs, model.period))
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
    """Read and check a plant.toml, or a mapping with the same keys. The result is only for passing on."""
    if isinstance(spec, PlantSpec):
        return spec
    return spec_file.parse_spec(spec) if isinstance(spec, Mapping) else spec_file.load_spec(spec)


def identify(spec: SpecLike, data: Data | NDArray[Any], *, columns: Sequence[str] | None = None) -> Model:
    """Learn a model from recorded history.

    `data` is a DataFrame, a mapping of columns, a file, a list of DataFrames or files, or an array whose
    `columns` are given.
    """
    plant = load_spec(spec)
    if isinstance(data, np.ndarray):
        if columns is None:
            raise DataError("an array has no column names. Give them: identify(spec, array, columns=[…]).")
        data = pd.DataFrame(as_numbers(data, columns, 2), columns=list(columns))
    elif columns is not None:
        raise DataError("`columns` names the columns of an array, and this data has its own names. Drop it.")
    model = identify_in_process(plant, _logged(as_table(plant, data, plant.columns, plant.sample_period)))
    assessments = (part.assessment for part in model.subsystems.values())
    own = (warning for found in assessments if found for warning in found.warnings)
    for warning in dict.fromkeys((*model.warnings, *own)):
        warnings.warn(warning, stacklevel=2)
    return Model(model)


def linear_model(spec: SpecLike, subsystems: Mapping[str, linear.LinearSubsystem]) -> Model:
    """A model from one's own matrices, a `LinearSubsystem` for each subsystem of the spec."""
    return Model(linear.linear_model(load_spec(spec), subsystems))


def load_model(folder: str | PathLike[str]) -> Model:
    """Read a folder that `Model.save` or `koopmesh identify` wrote."""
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
