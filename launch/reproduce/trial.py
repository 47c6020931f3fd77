"""Try one model on held-out data: on its inputs alone, or under one estimator."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from ...agents.estimation import error_radius
from ...agents.estimation.mhe.system import assemble
from ...agents.lifting import apply_lift
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import Lift, PlantModel
from ...protocol.table import Table
from ..runners.in_process import Mesh


@dataclass(frozen=True, eq=False)
class Performance:
    radius: float
    """Of the error dynamics. From 1 on, `estimate` and `run` refuse the configuration."""
    rmse: float
    """Over all states and samples, scaled by the training range. inf if it diverged."""
    diverged_at: int | None
    step_us: float
    """The median over agents and samples."""
    estimates: Floats
    """(samples, states) in the data's units, up to a divergence."""


def estimate(model: PlantModel, test: Table, samples: int | None) -> Performance:
    """An unstable configuration is run all the same, to show what becomes of it."""
    rows, spent, diverged_at = [], [], None
    with threadpool_limits(1):
        radius, mesh = error_radius(model), Mesh(model)
        for sample in islice(test.samples(model.spec.online), samples):
            states = np.concatenate([e.values[: len(e.values) // 2] for e in mesh.step(sample)])
            spent.append(mesh.step_ns)
            if not np.isfinite(states).all():
                diverged_at = sample.number
                break
            rows.append(states)
    estimates = np.array(rows).reshape(len(rows), len(model.spec.states))
    error = (
        rmse(estimates, test.select(model.spec.states), model.state_span) if diverged_at is None else np.inf
    )
    return Performance(radius, error, diverged_at, float(np.median(spent)) / 1e3, estimates)


def rmse(states: Floats, truth: Floats, span: Floats) -> float:
    """Over as many samples as `states` has."""
    return float(np.sqrt(np.mean(((states - truth[: len(states)]) / span) ** 2)))


def open_loop(model: PlantModel, table: Table) -> Floats:
    """(samples, states): the subsystem models rolled out together from the table's first state."""
    parts, specs = list(model.subsystems.values()), model.spec.subsystems
    system = assemble({part.name: part.dynamics for part in parts}, list(specs))

    def lifted(lift: Lift, columns: tuple[str, ...]) -> Floats:
        return apply_lift(lift, (table.select(columns) - lift.low) / lift.span)

    drives = []
    for part in parts:
        inputs = lifted(part.inputs, specs[part.name].inputs)
        drives += [
            inputs[np.maximum(np.arange(len(table)) - lag, 0)] for lag in range(part.dynamics.delays + 1)
        ]
    input_terms = np.hstack(drives) @ system.input_gain.T + system.offset
    states = [np.concatenate([lifted(part.states, specs[part.name].states)[0] for part in parts])]
    for input_term in input_terms[1:]:
        states.append((system.transition @ states[-1] + input_term).clip(-1e100, 1e100))
    reported = np.concatenate([system.states[p.name].start + np.arange(len(p.states.low)) for p in parts])
    low = np.concatenate([part.states.low for part in parts])
    predicted: Floats = np.array(states)[:, reported] * model.state_span + low
    return predicted
