"""Test one model on held-out data, in open loop or with one estimator."""

from dataclasses import dataclass
from itertools import islice

import numpy as np
from threadpoolctl import threadpool_limits

from ...agents.estimation import error_radius
from ...agents.open_loop import roll_out_plant
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel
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
    lifted = roll_out_plant(model, dict(zip(table.columns, table.values.T, strict=True)), len(table))
    scales = [model.subsystems[name].states for name in lifted]
    return np.hstack(
        [z[:, : len(s.low)] * s.span + s.low for z, s in zip(lifted.values(), scales, strict=True)]
    )
