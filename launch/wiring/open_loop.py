"""Simulate a model from its inputs alone, with all of its subsystems stepped together."""

from collections.abc import Mapping

import numpy as np

from ...agents.lifting import apply_lift
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import Lift, PlantModel, SubsystemModel


def lifted(lift: Lift, values: Floats) -> Floats:
    """`values` is (samples, columns), in the data's units."""
    return apply_lift(lift, (values - lift.low) / lift.span)


def roll_out(
    model: PlantModel, inputs: Mapping[str, Floats], start: Floats, reach: Floats | float = 1e100
) -> dict[str, Floats]:
    """z(k) = A z(k-1) + B [ũ(k), ũ(k-1), …] + c, from z(0) = `start` and kept within `reach` of it.

    `inputs` holds each subsystem's (samples, inputs) in the data's units, and the result its
    (samples, lifted states). `start` joins the lifted states in the order of the spec.
    """
    from scipy import sparse

    parts = {name: model.subsystems[name].dynamics for name in model.spec.subsystems}
    blocks = [
        [sparse.coo_array(part.transition[j]) if j in part.transition else None for j in parts]
        for part in parts.values()
    ]
    transition = sparse.block_array(blocks, format="csr")
    states = np.hstack([_input_terms(model.subsystems[name], inputs[name]) for name in parts])
    states[0] = start
    for k in range(1, len(states)):
        states[k] = np.clip(transition @ states[k - 1] + states[k], start - reach, start + reach)
    edges = np.cumsum([len(part.mean) for part in parts.values()])[:-1]
    return dict(zip(parts, np.split(states, edges, axis=1), strict=True))


def _input_terms(part: SubsystemModel, inputs: Floats) -> Floats:
    """B [ũ(k), ũ(k-1), …] + c for every sample. The first input also stands for those before it."""
    rows, own = np.arange(len(inputs)), lifted(part.inputs, inputs)
    delayed = np.hstack([own[np.maximum(rows - lag, 0)] for lag in range(part.dynamics.delays + 1)])
    terms: Floats = delayed @ part.dynamics.input_gain.T + part.dynamics.offset
    return terms
