"""Convert a Python caller's data to a `Table`, and give the results that caller's row labels."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ...plant.history import read_history, table_from_frames
from ...protocol.arrays import Floats
from ...protocol.errors import DataError
from ...protocol.spec.data_options import DataOptions
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.table import Table

File = str | PathLike[str]
Data = pd.DataFrame | Mapping[str, ArrayLike] | File | Sequence[pd.DataFrame] | Sequence[File]


def as_table(
    spec: PlantSpec,
    data: Data | NDArray[Any],
    columns: Sequence[str],
    period: float | None,
    optional: Sequence[str] = (),
) -> Table:
    """An array's columns are taken to be `columns`, which the spec's labs may follow."""
    if isinstance(data, np.ndarray) and spec.labs and data.shape[1:] == (len(columns) + len(spec.labs),):
        names = [*columns, *spec.labs]
        frame = pd.DataFrame(as_numbers(data, names, 2), columns=names)
        options = DataOptions(time=(), lab_stamps=spec.data.lab_stamps)
        return table_from_frames([frame], names, options=options, period=period, labs=spec.lab_delay)
    if isinstance(data, np.ndarray):
        return Table.consecutive(columns, as_numbers(data, columns, 2), period)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"the columns do not make a table: {error}. Give each the same length.") from None
    parts: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    keys: dict[str, Any] = {
        "options": spec.data,
        "period": period,
        "inputs": spec.inputs,
        "optional": optional,
        "labs": spec.lab_delay,
    }
    if all(isinstance(part, str | PathLike) for part in parts):
        return read_history([Path(part) for part in parts], columns, **keys)
    if all(isinstance(part, pd.DataFrame) for part in parts):
        return table_from_frames(parts, columns, **keys)
    raise DataError(
        f"cannot read data from a {type(data).__name__} like this. Give a DataFrame, a mapping of columns, "
        "a numpy array, a file, or a list of DataFrames or of files."
    )


def as_numbers(values: object, columns: Sequence[str], dimensions: int) -> Floats:
    """One row (1 dimension) or many (2) with these columns."""
    try:
        array = (
            np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan) if np.ma.isMA(values) else values
        )
        numbers = np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"a reading is not a number ({error}). Give NaN or None for a missing one.") from None
    if numbers.ndim != dimensions or numbers.shape[-1] != len(columns):
        shape = f"(rows, {len(columns)})" if dimensions == 2 else f"({len(columns)},)"
        raise DataError(f"expected shape {shape}, for {', '.join(columns)}, and found {numbers.shape}.")
    return numbers


def row_labels(data: object, table: Table) -> "pd.Index[Any]":
    """The table's times, of the caller's own kind where possible, or else the caller's index."""
    index = data.index if isinstance(data, pd.DataFrame) else None
    if table.times is None:
        return (
            index
            if index is not None and len(index) == len(table)
            else pd.RangeIndex(len(table), name="sample")
        )
    times = pd.Index(list(table.times), name=index.name if isinstance(index, pd.DatetimeIndex) else "time")
    try:
        return pd.Index(pd.to_numeric(times.to_numpy()))
    except ValueError:
        zone = pd.Timestamp(times[0]).tzinfo
    stamps = pd.to_datetime(times, format="ISO8601", utc=zone is not None)
    return stamps if zone is None else stamps.tz_convert(getattr(index, "tz", None) or zone)
