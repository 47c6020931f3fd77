"""Plant history, from files or a DataFrame, as a `Table`."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...protocol.data_options import DataOptions
from ...protocol.errors import DataError, suggest
from ...protocol.table import Table

_DEFAULTS = DataOptions()


def read_history(
    paths: Sequence[Path],
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    options: DataOptions = _DEFAULTS,
    period: float | None = None,
    inputs: Collection[str] = (),
) -> Table:
    frames = []
    for path in paths:
        try:
            frames.append(pd.read_csv(path, float_precision="round_trip"))
        except (OSError, ValueError) as error:
            raise DataError(f"{path}: cannot read it: {error}") from None
    return _table(frames, ", ".join(map(str, paths)), columns, optional, period)


def table_from_frame(
    frame: pd.DataFrame,
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    options: DataOptions = _DEFAULTS,
    period: float | None = None,
    inputs: Collection[str] = (),
) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time").reset_index()
    return _table([frame], "the DataFrame", columns, optional, period)


def _table(
    frames: list[pd.DataFrame],
    source: str,
    columns: Sequence[str],
    optional: Sequence[str],
    period: float | None,
) -> Table:
    frame = pd.concat(frames, ignore_index=True)
    for name in columns:
        if name not in frame:
            raise DataError(f"{source}: there is no column {name!r}. {suggest(name, frame.columns)}")
    names = tuple(dict.fromkeys([*columns, *(name for name in optional if name in frame)]))
    values = frame[list(names)].to_numpy(np.float64)
    steps = np.concatenate([np.minimum(np.arange(len(f)), 1) for f in frames])
    if "time" not in frame:
        return Table(names, values, steps, None, period, source)
    stamps = pd.to_datetime(frame["time"], format="ISO8601")
    seconds = stamps.diff().dt.total_seconds().fillna(0).to_numpy()
    period = period or (float(np.median(seconds[1:])) if len(frame) > 1 else None)
    steps = np.maximum(np.rint(seconds / (period or 1)), 0).astype(np.int64)
    return Table(names, values, steps, [stamp.isoformat() for stamp in stamps], period, source)
