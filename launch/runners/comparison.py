"""Set a linear model beside a finished run on a simulated plant, in the run's report and in a table."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...coordinator.recording.run_folder import ESTIMATES, SUMMARY, read_json
from ...coordinator.report import write_report
from ...coordinator.scores.traces import Traces, hidden_states
from ...coordinator.text import text_table
from ...plant.simulators import Simulator
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.spec.spec_file import parse_spec
from ...protocol.table import Sample, Table
from .in_process import Mesh, identify_in_process

_BLOCK_ROWS = 1000


def identify_linear(spec: PlantSpec, history: Table) -> PlantModel:
    # A readout may hold a neural network, and the model would then not be linear.
    settings = {**spec.document.get("identification", {}), "nonlinear": False, "readout": False}
    return identify_in_process(
        parse_spec({**spec.document, "identification": settings}, spec.source), history
    )


def compare_with_linear(run: Path, model: PlantModel, linear: PlantModel, simulator: Simulator) -> str:
    """Estimate the run's samples with `linear`, write the report again with both, and return their errors."""
    spec = model.spec
    traces, of_linear = Traces(model, spec.states), Traces(model, spec.states)
    replayed = _replay(linear, simulator)
    with pd.read_csv(run / ESTIMATES, index_col=0, chunksize=_BLOCK_ROWS) as blocks:
        for block in blocks:
            labels = list(block.index)
            # A paced run that was overloaded lacks some of the simulator's rows.
            wanted = (row for row in replayed if row[0].label in block.index)
            samples, found = zip(*islice(wanted, len(labels)), strict=True)
            truth, online = np.hsplit(np.array([sample.values for sample in samples]), [len(spec.states)])
            written = block.drop(columns="flags").to_numpy(np.float64)
            for target, values in ((traces, written), (of_linear, np.array(found))):
                estimates, std = np.hsplit(values, 2)
                target.add(labels, estimates, std, truth, online)
    write_report(run, model, traces, read_json(run / SUMMARY), of_linear)
    return _error_table(spec, traces, of_linear)


def _replay(model: PlantModel, simulator: Simulator) -> Iterator[tuple[Sample, Floats]]:
    """Each sample, with its true states first, and the estimates followed by their standard deviations."""
    mesh, spec = Mesh(model), model.spec
    for sample in simulator.stream(spec.states + spec.online):
        results = mesh.step(sample._replace(values=sample.values[len(spec.states) :]))
        yield sample, np.hstack([result.values.reshape(2, -1) for result in results]).ravel()


def _error_table(spec: PlantSpec, *sides: Traces) -> str:
    scores = [side.scores() for side in sides]
    errors = {
        state: [found.get("states", {}).get(state, {}).get("rmse_scaled") for found in scores]
        for state, hidden in zip(spec.states, hidden_states(spec), strict=True)
        if hidden
    }
    errors["all hidden states"] = [found.get("rmse_scaled_hidden") for found in scores]
    rows = [[name, *(error and f"{error:.4f}" for error in pair)] for name, pair in errors.items()]
    return text_table(["scaled RMSE", "this run", "linear model"], rows)
