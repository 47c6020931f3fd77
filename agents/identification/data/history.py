"""What is done to the whole history before the agents get their columns of it."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from ....protocol.arrays import Mask
from ....protocol.errors import DataError
from ....protocol.spec.plant_spec import PlantSpec, Stretch
from ....protocol.table import Table
from .cleaning import check_history
from .shutdowns import find_shutdowns, runs

NAMED_STRETCHES = 5


def prepare_history(spec: PlantSpec, table: Table, later: bool = False) -> Table:
    """The table without its shutdowns and the stretches that the spec excludes. Refuses one that is unfit.

    A `later` history than the one that the spec was written for need not hold those stretches.
    """
    check_history(spec, table)
    if stretches := spec.identification.exclude:
        excluded = np.any([_rows_in(stretch, table, later) for stretch in stretches], axis=0)
        told = [f"{excluded.sum():,} rows were set aside, as `exclude` in the spec says."]
    else:
        excluded, told = np.zeros(len(table), dtype=np.bool_), []
    down = {} if spec.identification.keep_shutdowns else _shutdowns(spec, table, excluded)
    if not (down or stretches):
        return table

    # Where a large part of the plant is down, what the rest does is not normal either.
    count = sum(down.values(), np.zeros(len(table)))
    everywhere = np.zeros(len(table), dtype=np.bool_)
    for first, end in runs(count > 0):
        everywhere[first:end] = count[first:end].max() >= len(spec.subsystems) / 4
    if everywhere.any():
        told.append(_told("The plant", everywhere, table))
    values, place = table.values.copy(), {column: i for i, column in enumerate(table.columns)}
    local = {name: rows & ~everywhere for name, rows in down.items() if (rows & ~everywhere).any()}
    shared = {c for other in spec.subsystems.values() if other.name not in local for c in other.inputs}
    for name, rows in local.items():
        for column in set(spec.subsystems[name].columns) - shared:
            values[rows, place[column]] = np.nan
        told.append(_told(f"Subsystem {name}", rows, table))

    kept = np.flatnonzero(~(excluded | everywhere))
    steps = np.where(np.diff(kept, prepend=-2) > 1, 0, table.steps[kept])
    times = None if table.times is None else [table.times[row] for row in kept.tolist()]
    table = replace(table, values=values[kept], steps=steps, times=times, warnings=tuple(told))
    try:
        check_history(spec, table)
    except DataError as error:
        raise DataError(" ".join([str(error), *told])) from None
    return table


def _shutdowns(spec: PlantSpec, table: Table, excluded: Mask) -> dict[str, Mask]:
    found = {}
    for name, subsystem in spec.subsystems.items():
        # A subsystem without inputs of its own is turned down or stopped by those upstream.
        upstream = (column for j in spec.upstream([name], 2) for column in spec.subsystems[j].inputs)
        inputs = subsystem.inputs or tuple(dict.fromkeys(upstream))
        columns = [column for column in subsystem.columns if column not in inputs] + list(inputs)
        values = table.select(columns)
        values[excluded] = np.nan
        is_input = np.arange(len(columns)) >= len(columns) - len(inputs)
        if (rows := find_shutdowns(values, is_input, table.steps == 0) & ~excluded).any():
            found[name] = rows
    return found


def _labels(table: Table) -> Sequence[str]:
    return [str(row) for row in range(len(table))] if table.times is None else table.times


def _told(subject: str, rows: Mask, table: Table) -> str:
    labels, stretches = _labels(table), runs(rows)
    unit = "row " if table.times is None else ""
    named = [f"from {unit}{labels[first]} to {labels[end - 1]}" for first, end in stretches[:NAMED_STRETCHES]]
    if more := len(stretches) - len(named):
        named.append(f"{more:,} more times")
    return (
        f"{subject} seems to have been shut down {' and '.join(named)}, so {rows.sum():,} rows were "
        "set aside. If that is normal operation, set keep_shutdowns = true under [identification]."
    )


def _rows_in(stretch: Stretch, table: Table, later: bool) -> Mask:
    """A time without a zone is compared with the history's own clock."""
    labels, (first, last) = _labels(table), stretch
    span = f"{table.source} runs from {labels[0]} to {labels[-1]}"
    try:
        if isinstance(first, datetime) and isinstance(last, datetime):
            times = map(datetime.fromisoformat, labels)
            inside = [first <= (t if first.tzinfo else t.replace(tzinfo=None)) <= last for t in times]
        else:
            inside = [first <= float(label) <= last for label in labels]  # type: ignore[operator]
    except (TypeError, ValueError):
        raise DataError(f"identification.exclude: {span}. Write the stretches in that style.") from None
    if not (later or any(inside)):
        raise DataError(f"identification.exclude: no row lies from {first} to {last}; {span}. Correct it.")
    return np.array(inside)
