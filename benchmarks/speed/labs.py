"""What lab results add to a step, on the reactors with a decaying catalyst."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from koopmesh.launch.runners.in_process import Mesh
from koopmesh.protocol.lab_results import with_results
from koopmesh.protocol.spec.spec_file import parse_spec

from .figures import Figure
from .plants import Plant

SETTLING_ROWS = 100


def without_labs(model):
    """The same matrices and readout, under a spec that names no lab."""
    parts = {
        name: {key: value for key, value in part.items() if not key.startswith("lab")}
        for name, part in model.spec.document["subsystems"].items()
    }
    subsystems = {name: replace(part, labs=None) for name, part in model.subsystems.items()}
    return replace(
        model, spec=parse_spec({**model.spec.document, "subsystems": parts}), subsystems=subsystems
    )


def measure(work: Path, short: bool) -> Iterator[Figure]:
    """The two take turns, sample by sample, so that a change in the machine's pace hits both."""
    plant = Plant(work, "catalyst", identification="tune = false" if short else "")
    models = plant.model, without_labs(plant.model)
    table = with_results(plant.model.spec, plant.test, plant.model.period)
    meshes, rows = [Mesh(model) for model in models], 200 if short else len(table)
    streams = [table.samples(model.spec.online) for model in models]
    spent, with_result = np.empty((rows, 2)), np.zeros(rows, dtype=bool)
    for row in range(rows):
        for side in (row % 2, 1 - row % 2):
            estimates = meshes[side].step(next(streams[side]))
            spent[row, side] = np.mean(meshes[side].step_ns) / 1000
            with_result[row] |= any(len(estimate.labs) for estimate in estimates)
    if not with_result.any():
        raise RuntimeError("no agent took a lab result")
    settled = np.arange(rows) >= SETTLING_ROWS
    between, at = (
        np.median(spent[settled & chosen], axis=0).tolist() for chosen in (~with_result, with_result)
    )
    yield Figure("Step between lab results: the same model without labs", "µs", *between, at_most=1.1)
    yield Figure("  step that takes a result", "µs", at[0])
