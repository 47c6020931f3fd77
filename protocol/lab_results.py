"""Lab results as the agents get them: on the sample at which each becomes known, with its age."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .errors import SpecError
from .spec.plant_spec import PlantSpec, lab_columns
from .table import LONGEST_PREDICTED_GAP, Table


class LabReport(NamedTuple):
    """What an agent made of one result, in the data's units. A `Result` carries these end to end."""

    state: float
    """Its place among the agent's states."""
    age: float
    """Samples since it was drawn."""
    value: float
    estimate: float
    """For the time of the draw, as it was reported before the result was known. NaN if that is forgotten."""
    std: float
    bias: float
    """The lasting correction that is now added to the model's estimate."""
    used: float
    """0 for a result that was set aside."""


def lab_reports(values: Floats) -> list[LabReport]:
    return [LabReport(*row) for row in values.reshape(-1, len(LabReport._fields)).tolist()]


def in_samples(spec: PlantSpec, seconds: float, period: float | None, key: str) -> int:
    """A duration, rounded up to whole samples."""
    if seconds and not period:
        raise SpecError(
            f"{spec.source}: {key} is a duration, and the data has no time column. Set sample_period."
        )
    return math.ceil(seconds / period - 1e-6) if seconds and period else 0


def with_results(spec: PlantSpec, table: Table, period: float | None) -> Table:
    """The table with `lab_columns` for every lab state that lacks them.

    A result stands on the row at which its sample was drawn, and acts `lab_delay` later, never sooner. One
    that repeats the row before is not new. None is carried into another recording.
    """
    added: dict[str, Floats] = {}
    starts = (table.steps == 0) | (table.steps > LONGEST_PREDICTED_GAP + 1)
    recording, clock = np.cumsum(starts), np.cumsum(np.where(starts, 1, table.steps))
    for subsystem in spec.subsystems.values():
        for state, seconds in subsystem.lab_delay.items():
            if set(lab_columns(state)) <= set(table.columns):
                continue
            values, ages = (
                added.setdefault(name, np.full(len(table), np.nan)) for name in lab_columns(state)
            )
            if state not in table.columns:
                continue
            column, delay = table.select([state])[:, 0], in_samples(spec, seconds, period, "lab_delay")
            free = 0
            for drawn in np.flatnonzero(
                np.isfinite(column) & (np.diff(column, prepend=np.nan) != 0)
            ).tolist():
                row = max(int(np.searchsorted(clock, clock[drawn] + delay)), free)
                if row < len(table) and recording[row] == recording[drawn]:
                    values[row], ages[row], free = column[drawn], clock[row] - clock[drawn], row + 1
    if not added:
        return table
    kept = [name for name in table.columns if name not in added]
    return replace(
        table, columns=(*kept, *added), values=np.column_stack([table.select(kept), *added.values()])
    )
