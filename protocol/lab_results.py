"""Lab results as the agents get them: on the sample at which each becomes known, with its age."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints, Mask
from .errors import DataError, SpecError
from .spec.plant_spec import PlantSpec, lab_columns
from .table import LONGEST_PREDICTED_GAP, Table

_MOST_WAITING = 100_000
_LONG_HOLD = 10
"""Rows. Equal values on more than this many in a row are one result, whatever the rest of the column does."""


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
            f"{spec.source}: {key} is a duration, and the sampling period is not known, so it cannot be "
            'turned into samples. Set it at the top of the spec, as in sample_period = "1 min".'
        )
    return math.ceil(seconds / period - 1e-6) if seconds and period else 0


def check_durations(spec: PlantSpec, period: float | None) -> None:
    for name, subsystem in spec.subsystems.items():
        in_samples(spec, max(subsystem.lab_delay.values(), default=0), period, f"subsystems.{name}.lab_delay")
        in_samples(spec, subsystem.lab_max_age or 0, period, f"subsystems.{name}.lab_max_age")


class ResultQueue:
    """Results that wait for a sample, which carries one of each lab state."""

    def __init__(self, spec: PlantSpec) -> None:
        self._waiting: dict[str, dict[int, float]] = {state: {} for state in spec.labs}
        place = {name: i for i, name in enumerate(spec.online)}
        self._size = len(place)
        self._readings = np.array([place[name] for name in spec.readings], dtype=np.intp)
        self._columns = {state: [place[name] for name in lab_columns(state)] for state in spec.labs}

    def add(self, state: str, drawn: int, value: float) -> None:
        """`drawn` is the number of a sample. A result that still waits is replaced by its correction."""
        waiting = self._waiting[state]
        waiting[drawn] = value
        if len(waiting) > _MOST_WAITING:
            del waiting[next(iter(waiting))]

    def online(self, number: int, readings: Floats) -> Floats:
        """A sample's `spec.online`, from its `spec.readings` and the results that have waited longest."""
        values = np.full(self._size, np.nan)
        values[self._readings] = readings
        for state, waiting in self._waiting.items():
            if (drawn := next((own for own in waiting if own <= number), None)) is not None:
                values[self._columns[state]] = waiting.pop(drawn), number - drawn
        return values


def is_held(column: Floats) -> bool:
    """Whether a column repeats each result until the next: on every row, or on a slower clock."""
    known = column[np.isfinite(column)]
    changes = np.count_nonzero(np.diff(known))
    on_every_row = np.count_nonzero(column[1:] == column[:-1]) >= max(0.45 * len(known), 2)
    return bool(on_every_row or 3 <= changes <= len(known) / 5)


def new_results(column: Floats, steps: Ints) -> Mask:
    """The rows on which a result stands for the first time.

    Equal results all count, unless the column holds them. A held one that is already there when the rows
    begin or resume was drawn at some unknown time before.
    """
    new: Mask = np.isfinite(column)
    rows = np.flatnonzero(new)
    first = (np.diff(column[rows], prepend=np.nan) != 0) | (steps[rows] == 0)
    run = np.cumsum(first) - 1
    repeats = np.bincount(run, ~first & (np.diff(rows, prepend=0) == 1))
    held = (repeats[run] >= _LONG_HOLD) | is_held(column)
    resumes = (steps[rows] == 0) | (steps[rows] > _LONG_HOLD)
    if len(rows) > 1:
        resumes[0] |= rows[0] < np.median(np.diff(rows))
    new[rows[held & (resumes | ~first)]] = False
    return new


def without_repeats(spec: PlantSpec, table: Table) -> Table:
    """The table with each lab result once, on the row of its draw. Refuses delays that it cannot count."""
    check_durations(spec, spec.sample_period or table.period)
    if not (labs := [state for state in spec.labs if state in table.columns]):
        return table
    values, notes = table.values.copy(), list(table.notes)
    for state in labs:
        column = values[:, table.columns.index(state)]
        if (repeats := np.isfinite(column) & ~new_results(column, table.steps)).any():
            column[repeats] = np.nan
            notes.append(
                f"{table.source}: {state} repeats its last result, so only its changes count as results: "
                f"{np.isfinite(column).sum():,} in all."
            )
    return replace(table, values=values, notes=tuple(notes))


def with_results(spec: PlantSpec, table: Table, period: float | None) -> Table:
    """The table `without_repeats`, and with `lab_columns` for every lab state, unless they were recorded.

    A result stands on the row at which its sample was drawn, and acts `lab_delay` later, never sooner.
    None is carried into another recording.
    """
    if not spec.labs:
        return table
    table = without_repeats(spec, replace(table, period=period or table.period))
    added: dict[str, Floats] = {}
    notes = list(table.notes)
    starts = (table.steps == 0) | (table.steps > LONGEST_PREDICTED_GAP + 1)
    recording, clock = np.cumsum(starts), np.cumsum(np.where(starts, 1, table.steps))
    for state, seconds in spec.lab_delay.items():
        if _was_recorded(state, table):
            continue
        values, ages = (added.setdefault(name, np.full(len(table), np.nan)) for name in lab_columns(state))
        if state not in table.columns:
            notes.append(f"{table.source}: there is no column {state!r}, so no lab result corrects it.")
            continue
        column, delay = table.select([state])[:, 0], in_samples(spec, seconds, table.period, "lab_delay")
        free = 0
        for drawn in np.flatnonzero(np.isfinite(column)).tolist():
            row = max(int(np.searchsorted(clock, clock[drawn] + delay)), free)
            if row < len(table) and recording[row] == recording[drawn]:
                values[row], ages[row], free = column[drawn], clock[row] - clock[drawn], row + 1
    kept = [name for name in table.columns if name not in added]
    joined = np.column_stack([table.select(kept), *added.values()])
    return replace(table, columns=(*kept, *added), values=joined, notes=tuple(notes))


def _was_recorded(state: str, table: Table) -> bool:
    """Whether the table has a state's `lab_columns`, as --record writes them, and no better results."""
    result, age = lab_columns(state)
    if not {result, age} <= set(table.columns):
        return False
    values, ages = table.select([result, age]).T
    known = np.isfinite(values)
    if len(wrong := np.flatnonzero(known & ~((ages >= 0) & (ages == np.floor(ages)) & np.isfinite(ages)))):
        where = f"row {wrong[0]}" if table.times is None else table.times[wrong[0]]
        raise DataError(
            f"{table.source}: at {where}, {result} has a value and {age} is {ages[wrong[0]]:g}. Give the "
            "whole number of samples since the draw there."
        )
    return bool(known.any()) or state not in table.columns
