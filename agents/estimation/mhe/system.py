"""Several subsystems' models, assembled into one linear system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.errors import SpecError
from ....protocol.model.plant_model import Dynamics
from ....protocol.spec.plant_spec import PlantSpec

RELATIVE_FLOOR = 1e-6
"""The share of each variance that counts as independent of all others, so that none is singular."""
VAGUEST = 1e13
"""A prior variance beyond this many times the sensors' says no more, and would drown them in rounding."""


@dataclass(frozen=True, eq=False)
class System:
    """z(k) = A z(k-1) + E z_out(k-1) + B e(k) + c + w,  y(k) = C z(k) + d + v.

    z stacks the members' lifted states, z_out those of the subsystems outside that drive them, and
    e the members' lifted inputs with their delays, and their remainders.
    """

    states: Mapping[str, slice]
    sensors: Mapping[str, slice]
    outside: tuple[str, ...]
    transition: Floats
    coupling: Floats
    input_gain: Floats
    offset: Floats
    output: Floats
    output_offset: Floats
    process_noise: Floats
    sensor_noise: Floats
    initial_covariance: Floats


def assemble(parts: Mapping[str, Dynamics], members: Sequence[str], outside: Sequence[str] = ()) -> System:
    """Couplings to subsystems that are neither members nor `outside` are left out."""
    rows = [parts[name] for name in members]
    states = spans({name: len(parts[name].offset) for name in members})
    beyond = spans({name: len(parts[name].offset) for name in outside})
    floors = np.concatenate([np.full(len(row.offset), row.variance_floor) for row in rows])
    sensor_noise = block_diagonal([_floored(row.sensor_noise, row.variance_floor) for row in rows])
    prior = _covariance([row.covariance for row in rows], states, floors)
    shrink = np.sqrt(np.minimum(VAGUEST * sensor_noise.diagonal().min(initial=1.0) / prior.diagonal(), 1))
    return System(
        states=states,
        sensors=spans({name: len(parts[name].output) for name in members}),
        outside=tuple(outside),
        transition=_blocks([row.transition for row in rows], states, states),
        coupling=_blocks([row.transition for row in rows], states, beyond),
        input_gain=block_diagonal([row.known_gain for row in rows]),
        offset=np.concatenate([row.offset for row in rows]),
        output=block_diagonal([row.output for row in rows]),
        output_offset=np.concatenate([row.output_offset for row in rows]),
        process_noise=_covariance([row.process_noise for row in rows], states, floors),
        sensor_noise=sensor_noise,
        initial_covariance=prior * np.outer(shrink, shrink),
    )


def with_weights(spec: PlantSpec, name: str, part: Dynamics) -> Dynamics:
    """The model with the variances that the spec gives in place of the data's."""

    def diagonal(key: str, given: tuple[float, ...], size: int) -> Floats:
        if len(given) not in (1, size):
            raise SpecError(
                f"{spec.source}: subsystems.{name}: {key} has {len(given)} values for {size} lifted "
                f"coordinates. Give one value, or {size}."
            )
        return np.eye(size) * given

    weights, size = spec.subsystems[name].weights, len(part.offset)
    if given := weights.process_noise:
        part = replace(part, process_noise={name: diagonal("process_noise", given, size)})
    if (given := weights.sensor_noise) and len(part.output):
        part = replace(part, sensor_noise=diagonal("sensor_noise", given, len(part.output)))
    if given := weights.initial_covariance:
        part = replace(part, covariance={name: diagonal("initial_covariance", given, size)})
    return part


def uncorrelated(name: str, part: Dynamics) -> Dynamics:
    """The model without its covariances with other subsystems."""
    return replace(
        part, process_noise={name: part.process_noise[name]}, covariance={name: part.covariance[name]}
    )


def spans(sizes: Mapping[str, int], start: int = 0) -> dict[str, slice]:
    """Consecutive slices of the given sizes."""
    edges = list(accumulate(sizes.values(), initial=start))
    return {name: slice(edges[i], edges[i + 1]) for i, name in enumerate(sizes)}


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    matrix = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def _blocks(
    blocks: Sequence[Mapping[str, Floats]], rows: Mapping[str, slice], columns: Mapping[str, slice]
) -> Floats:
    height, width = (max((part.stop for part in parts.values()), default=0) for parts in (rows, columns))
    matrix = np.zeros((height, width))
    for row, of_row in zip(rows.values(), blocks, strict=True):
        for name, block in of_row.items():
            if name in columns:
                matrix[row, columns[name]] = block
    return matrix


def _covariance(
    blocks: Sequence[Mapping[str, Floats]], states: Mapping[str, slice], floors: Floats
) -> Floats:
    """A cross block counts where both sides have it. Definiteness lost by leaving some out is mended."""
    by_name = dict(zip(states, blocks, strict=True))
    mutual = [{j: b for j, b in row.items() if i in by_name.get(j, ())} for i, row in by_name.items()]
    matrix = _blocks(mutual, states, states)
    matrix = _floored((matrix + matrix.T) / 2, floors)
    if all(len(row) in (1, len(states)) for row in mutual):
        return matrix
    scale = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    mended: Floats = (vectors * np.maximum(values, RELATIVE_FLOOR)) @ vectors.T * scale
    return mended


def _floored(covariance: Floats, floor: Floats | float) -> Floats:
    return covariance + np.diag(floor + RELATIVE_FLOOR * np.diag(covariance))
