"""One subsystem's history, cleaned and scaled: all the data that its agent is given."""

from itertools import pairwise

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask
from ....protocol.model.plant_model import Lift
from ....protocol.spec.plant_spec import PlantSpec
from ...estimation.measurements.sensors import DENSE
from ...lifting import fit_scale
from .cleaning import bridge_sparse, describe_columns, drop_wild_values, hold, onto_grid
from .folds import Folds
from .input_limits import input_limits
from .labs import find_labs


class TrainingData:
    """Arrays are (rows, columns) in scaled units, NaN where unknown."""

    def __init__(self, spec: PlantSpec, name: str, values: Floats, steps: Ints) -> None:
        self.spec, self.name = spec, name
        subsystem = self.subsystem = spec.subsystems[name]
        grid, starts, self.file_rows = onto_grid(values, steps)
        self.folds = Folds(starts)
        place = {column: i for i, column in enumerate(subsystem.columns)}
        self.sentinels, self.warnings = drop_wild_values(grid, list(place))
        self.labs, of_labs = find_labs(subsystem, grid)
        self.warnings += describe_columns(subsystem, grid) + of_labs
        of_states, of_sensors, of_inputs = (
            np.array([place[column] for column in columns], dtype=np.intp)
            for columns in (subsystem.states, subsystem.sensors, subsystem.inputs)
        )
        states, sensors, inputs = grid[:, of_states], grid[:, of_sensors], grid[:, of_inputs]
        self.measured = {
            i: subsystem.states.index(subsystem.measures[sensor])
            for i, sensor in enumerate(subsystem.sensors)
            if sensor in subsystem.measures
        }
        """The state that each sensor reads, where the spec says."""

        scale = fit_scale(grid)
        self.state_scale, self.input_scale, own = (
            Lift(scale.low[columns], scale.span[columns]) for columns in (of_states, of_inputs, of_sensors)
        )
        # On its state's scale, such a sensor's row of C is a plain 1.
        for sensor, state in self.measured.items():
            own.low[sensor], own.span[sensor] = self.state_scale.low[state], self.state_scale.span[state]
        self.sensor_scale = own
        # Results correct the estimate afterwards. To the model, a sensor that gives them is a constant.
        for sensor in (lab.sensor for lab in self.labs if lab.sensor >= 0):
            sensors[:, sensor] = own.low[sensor]
            del self.measured[sensor]
        no_results = np.full((len(grid), 2 * len(subsystem.labs)), np.nan)
        self.online = np.concatenate([sensors, inputs, no_results], axis=1)
        """In the data's units, as an estimator takes them."""

        self.truth, self.sensors = _scaled(states, self.state_scale), _scaled(sensors, self.sensor_scale)
        self.states, interpolated = bridge_sparse(self.truth, starts, subsystem.states)
        self.warnings += interpolated
        self.inputs = hold(_scaled(inputs, self.input_scale), starts)
        self.input_limits = input_limits(_scaled(inputs, self.input_scale))
        self.presence = np.isfinite(np.hstack([sensors, inputs])).sum(axis=0) / len(values)
        """Of each sensor, then each input."""
        dense = self.presence[len(subsystem.sensors) :] >= DENSE
        self.inputs_known: Mask = np.isnan(inputs[:, dense]).sum(axis=1) == 0
        """Holding is right for an input on a slower clock, but only a guess at a dropout."""

        self.own_sensors = {
            state: i for i, state in self.measured.items() if subsystem.sensors[i] == subsystem.states[state]
        }
        """States whose very column is a sensor, with that sensor."""
        self.hidden = np.ones(len(subsystem.states), dtype=np.bool_)
        """States that no sensor reads on most samples."""
        self.hidden[[state for i, state in self.measured.items() if self.presence[i] >= DENSE]] = False

    def start_up(self) -> Mask:
        """The rows, if any, in which a recording begins far from where the states usually are."""
        quantile = np.quantile if np.isfinite(self.states).all() else np.nanquantile
        low, high = quantile(self.states, [0.1, 0.9], axis=0)
        far = (np.fmax(low - self.states, self.states - high) > 2 * (high - low)) & (high > low)
        rows: Mask = far.sum(axis=1) > 0
        found = np.zeros_like(rows)
        for first, end in pairwise([*np.flatnonzero(self.folds.starts), len(rows)]):
            # It takes a few samples to reach a subsystem downstream, and may swing through the usual range.
            if rows[first : first + max((end - first) // 50, 1)].any():
                early = slice(first, first + (end - first) // 5)
                found[early] = rows[early]
        return found if rows.mean() < 0.2 else np.zeros_like(rows)


def _scaled(values: Floats, scale: Lift) -> Floats:
    return (values - scale.low) / scale.span
