"""The paper's baseline: the reactors' equations, linearised, discretised and then partitioned."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm

from ...plant.simulators import network, reactors
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.spec.spec_file import parse_spec
from ...protocol.table import Table
from ..api.linear import LinearSubsystem, linear_model


def linearised_reactors(spec: PlantSpec, train: Table, noise: str) -> PlantModel:
    """Taylor's expansion at the printed steady state, discretised exactly for inputs held over a sample.

    Within a sample every reactor reaches every other, so each becomes the neighbour of all. Q and R are
    the simulator's. The history gives only the scaling, the prior's mean and its covariance.
    """
    state, heat = reactors.STEADY_STATE, reactors.NOMINAL_HEAT
    size = len(state)
    generator = np.zeros((2 * size, 2 * size))
    generator[:size] = np.hstack([_jacobian(lambda x: reactors.derivative(x, heat), state), np.eye(size)])
    transition, held = np.hsplit(expm(generator * network.PERIOD_HOURS)[:size], 2)
    input_gain = held @ _jacobian(lambda u: reactors.derivative(state, u), heat)
    # The printed steady state is rounded, which leaves a small drift.
    offset = held @ reactors.derivative(state, heat)
    shaken = (held if noise == "rate" else np.eye(size)) * reactors.DISTURBANCE_STD

    inputs = [column for subsystem in spec.subsystems.values() for column in subsystem.inputs]
    tables = {
        name: {**table, "inputs": inputs, "neighbors": [other for other in spec.subsystems if other != name]}
        for name, table in spec.document["subsystems"].items()
    }
    spec = parse_spec({**spec.document, "subsystems": tables}, spec.source)
    rows = {name: [spec.states.index(s) for s in part.states] for name, part in spec.subsystems.items()}
    point = dict(zip([*spec.states, *inputs], [*state, *heat], strict=True))
    subsystems = {}
    for (name, part), sensor_std in zip(spec.subsystems.items(), reactors.SENSOR_STD, strict=True):
        own, history = rows[name], train.select(part.states)
        # As in an identified model, a sensor shares the scale of the state that it reads.
        scaled_like = train.select([part.measures.get(column, column) for column in part.columns])
        subsystems[name] = LinearSubsystem(
            transition={other: transition[np.ix_(own, columns)] for other, columns in rows.items()},
            input_gain=input_gain[own],
            offset=offset[own],
            operating_point={column: point[column] for column in (*part.states, *inputs)},
            process_noise=shaken[own] @ shaken[own].T,
            sensor_noise=sensor_std**2,
            initial_mean=history.mean(axis=0),
            initial_covariance=np.cov(history.T),
            ranges={c: (v.min(), v.max()) for c, v in zip(part.columns, scaled_like.T, strict=True)},
        )
    return linear_model(spec, subsystems)


def _jacobian(function: Callable[[Floats], Floats], point: Floats) -> Floats:
    """By central differences."""
    steps = np.diag(1e-5 * point)
    return np.column_stack([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps])
