"""Wide tables, in which a column is a tag."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..cells.names import counted, listing
from ..cells.numbers import NumberReader
from ..cells.sheet import Sheet
from ..time.ordering import in_order
from ..time.streams import TimeSeries
from ..time.time_column import TimeColumns
from ..time.times import read_time
from .quality import codes_in_use, not_good
from .quality_columns import wide_ratings
from .request import Extract, TagRequest


def every_column(sheet: Sheet, free: list[int]) -> dict[str, int]:
    seen = Counter(sheet.names[i] for i in free)
    if twins := [name for name, count in seen.items() if name and count > 1]:
        sheet.note(f"left out {listing(twins)}: several columns have that name.")
    return {sheet.names[i]: i for i in free if sheet.names[i] and seen[sheet.names[i]] == 1}


def read_wide(
    sheet: Sheet, found: dict[str, int], free: list[int], times: list[TimeColumns], request: TagRequest
) -> Extract:
    taken = () if request.names is None else set(found.values())
    ratings = wide_ratings(sheet, free, found, taken, request.options)
    if request.names is None:
        qualities = {rating.column for rating in ratings if rating.sure}
        found = {name: column for name, column in found.items() if column not in qualities}
    result = Extract(sheet.source, tuple(found), [name for name in sheet.names if name], sheet.advice)
    if not found:
        return result
    groups: dict[TimeColumns, list[str]] = {}
    for name, column in found.items():
        left = [columns for columns in times if columns[0] < column] or times[:1]
        groups.setdefault(left[-1] if left else (), []).append(name)
    if len(times) > 1 and list(groups) != times[:1]:
        sheet.note("there are several time columns; each tag takes the nearest on its left.")
    clocks = (column for columns in groups for column in columns)
    cells = sheet.fetch(
        sorted(
            {
                *found.values(),
                *(rating.column for rating, rated in ratings.items() if rated or len(ratings) <= 100),
                *clocks,
            }
        )
    )
    numbers = NumberReader(sheet, cells, request.options)
    codes = codes_in_use(cells, ratings)
    for columns, names in groups.items():
        values = np.empty((len(cells.lines), len(names)))
        for i, name in enumerate(names):
            values[:, i] = numbers.readings(name, found[name], strict=request.names is not None)
        position = {name: i for i, name in enumerate(names)}
        for rating, rated in ratings.items():
            if own := [position[name] for name in rated if name in position]:
                used = np.asarray(~np.isnan(values[:, own]).all(axis=1))
                bad = not_good(sheet, cells, rating, used, codes, request.options)
                values[np.ix_(np.flatnonzero(bad), np.array(own))] = np.nan
        if not columns:
            if empty := int(np.count_nonzero(np.isnan(values).all(axis=1))):
                sheet.note(
                    f"kept {counted(empty, 'row')} without any reading in place, as there is no time column."
                )
            result.runs = [run for run in np.split(values, cells.restarts) if len(run)]
            continue
        holds_data = np.count_nonzero(~np.isnan(values), axis=1) > 0
        stamps, valid = read_time(numbers, columns, holds_data, request.options, request.period)
        stream = TimeSeries(sheet.source, tuple(names), values, stamps)
        if valid.any():
            advice = "If each row is one reading, set `tag` and `value` under [data]. "
            result.streams += in_order(
                stream if valid.all() else stream.take(valid), request.options, sheet.notes, advice
            )
    numbers.report()
    return replace(result, units=numbers.units, words=numbers.words)
