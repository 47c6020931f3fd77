"""Which states of a history are known from lab results, whether or not the spec says so."""

from typing import NamedTuple

import numpy as np

from ....protocol.arrays import Floats, Mask
from ....protocol.spec.plant_spec import SubsystemSpec

SPARSE = 4
"""Readings at least this many samples apart, for much of the history, are results and not a signal."""


class Lab(NamedTuple):
    state: int
    sensor: int
    """The one that gives the results, or -1 where the spec names the state among its `labs`."""
    held: bool


def find_labs(subsystem: SubsystemSpec, grid: Floats) -> tuple[list[Lab], list[str]]:
    """The labs, and warnings. A held sensor's repeats are blanked in `grid`, of the subsystem's columns."""
    labs = [Lab(subsystem.states.index(state), -1, False) for state in subsystem.labs]
    warnings, columns = [], dict(zip(subsystem.columns, grid.T, strict=True))
    # Where the whole plant was logged more slowly, its sensors are no laboratory.
    logged = np.isfinite(grid).any(axis=1)
    for sensor, state in subsystem.measures.items():
        if held := _is_held(columns[sensor]):
            columns[sensor][_repeats(columns[sensor])] = np.nan
        index = subsystem.states.index(state)
        sparse = _is_sparse(columns[sensor][logged]) and (held or _is_sparse(columns[state][logged]))
        if sparse and all(lab.state != index for lab in labs):
            labs.append(Lab(index, subsystem.sensors.index(sensor), held))
            warnings.append(
                f"{sensor} {'repeats its last value on most rows' if held else 'is mostly blank'}, so it "
                "is taken for lab results that come without delay. "
                f"If they come late, name {state} under labs instead."
            )
    return labs, warnings


def _repeats(column: Floats) -> Mask:
    repeats: Mask = np.diff(column, prepend=np.nan) == 0
    return repeats


def _is_sparse(column: Floats) -> bool:
    """An outage is one long gap. Results leave many."""
    gaps = np.diff(np.flatnonzero(np.isfinite(column)))
    return bool(gaps[(gaps >= SPARSE) & (gaps < len(column) / 8)].sum() > 0.3 * len(column))


def _is_held(column: Floats) -> bool:
    """A slow signal that is rounded repeats too, but then mostly moves by its last digit."""
    changes = np.flatnonzero(np.abs(np.diff(column)) > 0)
    if len(changes) < 9 or np.median(np.diff(changes)) < SPARSE or np.mean(_repeats(column)) < 0.5:
        return False
    steps = np.abs(np.diff(column))[changes]
    return bool(np.median(steps) > 1.5 * np.quantile(steps, 0.02))
