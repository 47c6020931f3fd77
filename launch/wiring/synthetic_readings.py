"""Readings that a model makes up for itself, so that it can be timed without any data."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from ...agents.lifting import row_lift
from ...plant.source import Source, first_rows
from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel, SubsystemModel
from ...protocol.table import Sample

SYNTHETIC = "<the model itself>"
"""The source's name between `koopmesh bench` and its plant process."""

_LOOP = 500
"""Samples that are simulated. They repeat, so that the plant process has as little to do as in a replay."""
_SWING = 0.1
"""How far the inputs move about their usual values, in training ranges."""
_REACH = 3.0
"""States stay within this many of the history's standard deviations, since a model may be unstable."""


def synthetic_source(model: PlantModel, rows: int | None) -> Source:
    loop = simulate_model(model, _LOOP)

    def samples(start: int) -> Iterator[Sample]:
        return first_rows((Sample(k, str(k), loop[k % _LOOP], k == 0) for k in count()), rows)

    return Source(samples, timed=False, period=model.period, rows=rows)


def simulate_model(model: PlantModel, samples: int) -> Floats:
    """(samples, `spec.online`): noisy readings of the model under slowly swinging inputs."""
    spec, random = model.spec, np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(samples) / _LOOP
    columns: dict[str, Floats] = {}
    input_terms = {}
    for name, subsystem in spec.subsystems.items():
        scale, usual = model.subsystems[name].inputs, model.subsystems[name].usual_inputs
        for i, column in enumerate(subsystem.inputs):
            swing = _SWING * np.sin(angles + random.uniform(0, 2 * np.pi))
            columns.setdefault(column, scale.low[i] + scale.span[i] * np.clip(usual[i] + swing, 0, 1))
        inputs = np.array([columns[column] for column in subsystem.inputs]).reshape(-1, samples).T
        input_terms[name] = _input_terms(model.subsystems[name], (inputs - scale.low) / scale.span)
    for name, states in _roll_out(model, input_terms).items():
        sensed = _readings(model.subsystems[name], states, random)
        columns.update(zip(spec.subsystems[name].sensors, sensed.T, strict=True))
    return np.array([columns[column] for column in spec.online]).reshape(-1, samples).T.copy()


def _input_terms(part: SubsystemModel, inputs: Floats) -> Floats:
    """B [ũ(k), ũ(k-1), …] + c for every sample."""
    lifted = np.array(list(map(row_lift(part.inputs), inputs.tolist())))
    drive = np.hstack([np.roll(lifted, lag, axis=0) for lag in range(part.dynamics.delays + 1)])
    input_terms: Floats = drive @ part.dynamics.input_gain.T + part.dynamics.offset
    return input_terms


def _roll_out(model: PlantModel, input_terms: dict[str, Floats]) -> dict[str, Floats]:
    """Twice through the inputs, so that the end of the second pass leads into its start."""
    from scipy import sparse

    parts = {name: model.subsystems[name].dynamics for name in input_terms}
    transition = sparse.block_array(
        [
            [sparse.coo_array(part.transition[j]) if j in part.transition else None for j in parts]
            for part in parts.values()
        ],
        format="csr",
    )
    state = mean = np.concatenate([part.mean for part in parts.values()])
    reach = _REACH * np.sqrt(np.concatenate([p.covariance[name].diagonal() for name, p in parts.items()]))
    forcing = np.hstack(list(input_terms.values()))
    states = np.empty_like(forcing)
    for k in [*range(len(forcing))] * 2:
        state = states[k] = np.clip(transition @ state + forcing[k], mean - reach, mean + reach)
    edges = np.cumsum([len(part.mean) for part in parts.values()])[:-1]
    return dict(zip(parts, np.split(states, edges, axis=1), strict=True))


def _readings(part: SubsystemModel, states: Floats, random: np.random.Generator) -> Floats:
    dynamics, scale, count = part.dynamics, part.sensors, len(part.sensors.low)
    std = np.sqrt(dynamics.sensor_noise.diagonal()[:count])
    if part.screening:
        # A perfect sensor in a plant at rest would be flagged as frozen.
        std = np.maximum(std, part.screening.innovation_std / 10)
    exact = states @ dynamics.output[:count].T + dynamics.output_offset[:count]
    readings: Floats = (exact + std * random.standard_normal(exact.shape)) * scale.span + scale.low
    for i, presence in enumerate(part.screening.presence if part.screening else ()):
        readings[np.arange(len(readings)) % round(1 / max(presence, 1e-9)) > 0, i] = np.nan
    return readings
