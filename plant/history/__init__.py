"""Plant history, from files or a DataFrame, as a `Table`. docs/data.md gives the rules.

The data flows one way. `formats` opens any file as a `Sheet` of `cells`, with the help of `layout`.
`tags` takes the wanted tags out of it as time series, with the help of `time`.
`align` puts the series of all files on one sampling grid.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...protocol.errors import DataError
from ...protocol.spec.data_options import DataOptions
from ...protocol.table import Table
from .align.assemble import assemble
from .cells.modes import numbered
from .cells.names import locate
from .cells.sheet import Sheet
from .cells.units import check_one_unit
from .formats.detect import open_file, open_frame
from .tags.extract import extract
from .tags.request import Extract, TagRequest
from .time.stamps import SECOND
from .time.streams import describe_sources
from .time.times import unit_of

__all__ = ["read_everything", "read_history", "table_from_frames"]

_DEFAULTS = DataOptions()


def read_history(
    paths: Sequence[Path],
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    options: DataOptions = _DEFAULTS,
    period: float | None = None,
    inputs: Collection[str] = (),
    labs: Mapping[str, float] | None = None,
) -> Table:
    """Read `columns`, and those of `optional` that the files have, under the caller's spelling.

    `period` is in seconds; None takes it from the time column. `inputs` hold their value between readings.
    `labs` gives the delay of each tag that holds lab results. These come out on the rows of their draws.
    """
    request = _request([*columns, *optional], options, period, inputs, labs)
    return _read(_sheets(paths, request), columns, request)


def table_from_frames(
    frames: Sequence[pd.DataFrame],
    columns: Sequence[str],
    *,
    optional: Sequence[str] = (),
    options: DataOptions = _DEFAULTS,
    period: float | None = None,
    inputs: Collection[str] = (),
    labs: Mapping[str, float] | None = None,
) -> Table:
    """As `read_history`. The time is in the index, in a column, or absent."""
    return _read(
        map(open_frame, frames), columns, _request([*columns, *optional], options, period, inputs, labs)
    )


def read_everything(
    paths: Sequence[Path],
    *,
    options: DataOptions = _DEFAULTS,
    period: float | None = None,
    inputs: Collection[str] = (),
) -> tuple[Table, dict[str, Any]]:
    """Every tag, under the files' spelling; one that holds text is all NaN, unless it is an input's modes.

    The [data] keys beside it are those that these files settle and a shorter export might not.
    """
    request = _request(None, options, period, inputs)
    extracts, notes = _extract(_sheets(paths, request), request)
    keys: dict[str, Any] = {}
    words = {tag: {word for found in extracts for word in found.words.get(tag, ())} for tag in inputs}
    if any(words.values()) and not options.modes:
        keys["modes"] = {tag: numbered(own) for tag, own in words.items() if own}
        request = replace(request, options=replace(options, modes=keys["modes"]))
        extracts, notes = _extract(_sheets(paths, request), request)
        notes.append(
            "The modes were numbered under [data]. Check their order, which the model takes as a scale."
        )
    orders = {stream.stamps.day_first for found in extracts for stream in found.streams}
    if len(settled := [order for order in orders if order is not None]) == 1:
        keys["day_first"] = settled[0]
    return assemble(extracts, (), request, notes), keys


def _request(
    names: Sequence[str] | None,
    options: DataOptions,
    period: float | None,
    inputs: Collection[str],
    labs: Mapping[str, float] | None = None,
) -> TagRequest:
    distinct = None if names is None else list(dict.fromkeys(names))
    late = options.lab_stamps == "arrival"
    lags = {name: delay * SECOND if late else 0.0 for name, delay in (labs or {}).items()}
    return TagRequest(distinct, options, None if period is None else period * SECOND, frozenset(inputs), lags)


def _sheets(paths: Sequence[Path], request: TagRequest) -> Iterable[Sheet]:
    if not paths:
        raise DataError("No data file was given. Name at least one.")
    return (open_file(Path(path), request.landmarks, request.options) for path in paths)


def _read(sheets: Iterable[Sheet], required: Sequence[str], request: TagRequest) -> Table:
    extracts, notes = _extract(sheets, request)
    return assemble(extracts, required, request, notes)


def _holds_only_results(sheet: Sheet, request: TagRequest) -> bool:
    found = locate(request.names or (), sheet.names, sheet.source)
    return bool(found) and found.keys() <= request.labs.keys()


def _extract(sheets: Iterable[Sheet], request: TagRequest) -> tuple[list[Extract], list[str]]:
    extracts, notes, of_labs = [], [], []
    for sheet in sheets:
        if request.labs and _holds_only_results(sheet, request):
            of_labs.append(sheet)
            continue
        extracts.append(extract(sheet, request))
        notes += sheet.notes
    # The steps between results say nothing of the unit of their time column, so the other files do.
    units = (unit_of(stream.stamps) for found in extracts for stream in found.streams)
    options = replace(request.options, time_unit=request.options.time_unit or next(units, None))
    for sheet in of_labs:
        extracts.append(extract(sheet, replace(request, options=options)))
        notes += sheet.notes
    for tag in {tag for found in extracts for tag in found.units}:
        holders = [found for found in extracts if tag in found.units]
        check_one_unit(describe_sources([f.source for f in holders]), tag, (f.units[tag] for f in holders))
    return extracts, notes
