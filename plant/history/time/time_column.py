"""Find the columns that hold the time."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import takewhile

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.errors import DataError, suggest
from ....protocol.spec.data_options import DataOptions
from ..cells.cell_types import DAY_AND_MONTH, CellType, speaks_of_time
from ..cells.names import locate, words
from ..cells.sheet import Sheet

TimeColumns = tuple[int, ...]
"""One column; a date and a time of day; or the year, month, day and so on."""

_UNIT_WORDS = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    **dict.fromkeys(("d", "day", "days"), "d"),
    **dict.fromkeys(("sample", "samples", "step", "steps", "timestep", "tick", "k"), "sample"),
}
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "stamp", "elapsed", "epoch", "unix", "zeit", "datum"}
_FILLER_WORDS = {"in", "utc", "local", "sim", "simulation", "number", "no", "nr", "index"}
_FAINT_WORDS = {
    *("t", "ts", "tstamp", "seconds", "minutes", "hours", "days", "secs", "millis", "zeitstempel", "temps"),
    *("horodatage", "tiempo", "tempo", "tijd", "tid", "czas", "время", "时间", "時間"),
}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
SERIAL_1970, SERIAL_2100 = 25569, 73051
RUN_TOGETHER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){1,2})?")
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])[.h-]([0-5]\d)([.-][0-5]\d([.,]\d+)?)?")
_COUNTDOWN_WORDS = {"rul", "remaining", "life", "left", "countdown", "rest", "to", "until"}
_FEWEST_STEPS = 4


def find_time_columns(sheet: Sheet, used: Collection[int], options: DataOptions) -> list[TimeColumns]:
    """Usually one entry or none. Some exports give each tag a time column of its own, on its left."""
    if options.time == ():
        return []
    if options.time:
        found = locate(options.time, sheet.names, sheet.source)
        if len(found) == len(options.time):
            return [tuple(found.values())]
    free = [i for i in range(len(sheet.names)) if i not in used]
    columns = _found_by_type(sheet, free, options)
    if not columns:
        doubtful = [i for i in free if _may_be_time(sheet, i)]
        falling = [i for i in doubtful if _falls_evenly(sheet, i)]
        if falling and len(falling) == len(doubtful):
            raise DataError(
                f"{sheet.source}: column {sheet.names[falling[0]]!r} falls in even steps, so the newest row "
                "may be first. Name it as `time` under [data] if so, or set time = false if not."
            )
        sheet.note_unused(doubtful, "the time", "time")
    if options.time:
        absent = next(name for name in options.time if name not in found)
        outcome = (
            f"{sheet.names[columns[0][0]]!r} gives the time" if columns else "rows are consecutive samples"
        )
        sheet.note(f"there is no time column {absent!r}, so {outcome}. {suggest(absent, sheet.names)}")
    return columns


def _found_by_type(sheet: Sheet, free: list[int], options: DataOptions) -> list[TimeColumns]:
    named = [i for i in free if speaks_of_time(sheet.names[i])]
    clocks = [i for i in free if is_clock(sheet, i)]
    dates = [
        i
        for i in free
        if i not in clocks
        and (sheet.column_type(i) is CellType.DATE or (i in named and _lacks_year(sheet, i)))
    ]
    if dates:
        first = next((i for i in dates if i in named or i == 0), dates[0])
        entries: list[TimeColumns] = []
        for i in (i for i in dates if i == first or (i > first and (i in named or not sheet.names[i]))):
            if entries and i == max(entries[-1]) + 1:
                if _has_clock(sheet, i) and not _has_clock(sheet, entries[-1][0]) and len(entries[-1]) == 1:
                    entries[-1] = (i,)
                continue
            beside = [j for j in (i + 1, i - 1) if j in clocks] or [j for j in clocks if j in named]
            entries.append((i, beside[0]) if beside and not _has_clock(sheet, i) else (i,))
        return entries
    position = {sheet.names[i].casefold(): i for i in free}
    if len(parts := tuple(position[name] for name in takewhile(position.__contains__, _CALENDAR))) >= 3:
        return [parts]
    for i in free:
        if _counts_time(sheet, i) or (i in clocks and (i in named or i == 0)):
            if i + 1 in clocks and "dat" in sheet.names[i].casefold():
                return [(i, i + 1)]
            return [(j,) for j in free if j == i or (j > i + 1 and sheet.names[j] == sheet.names[i])]
    for i in free:
        if _runs_like_time(sheet, i):
            name = sheet.names[i] or f"column {i + 1}"
            sheet.note(f"took {name!r} for the time. If it is not, set `time` under [data].")
            return [(i,)]
    # Stamps in an unknown spelling must not pass for consecutive samples.
    for i in (
        i
        for i in free
        if sheet.column_type(i) is CellType.TEXT and re.search(r"\d", "".join(sheet.sample(i)))
    ):
        plainly_named = i in named and _words(sheet.names[i]) <= _TIME_WORDS | _FILLER_WORDS
        if plainly_named or (i == 0 and (i in named or options.time_format)):
            return [(i,)]
    return []


def is_clock(sheet: Sheet, column: int) -> bool:
    """Whether a column holds times of day. With points, as in 18.10.12, they can pass for dates."""
    kind, name = sheet.column_type(column), sheet.names[column]
    timely = speaks_of_time(name) and not re.search("dat|fecha|^ts?$", name.casefold())
    if kind is CellType.CLOCK or (kind is CellType.NUMBER and not timely):
        return kind is CellType.CLOCK
    cells = [cell.strip() for cell in sheet.sample(column) if cell.strip()]
    parts = [match for cell in cells if (match := _DOTTED_CLOCK.fullmatch(cell))]
    if not parts or len(parts) < 0.9 * len(cells):
        return False
    minutes = {int(part[2]) for part in parts}
    if kind is not CellType.NUMBER and any(part[3] for part in parts) and not minutes <= set(range(1, 32)):
        return True
    after_date = column > 0 and sheet.column_type(column - 1) is CellType.DATE
    # Decimal hours step by .25 and .50.
    decimal = kind is CellType.NUMBER and (len(parts) < len(cells) or {50} <= minutes <= {0, 25, 50})
    return timely and after_date and not decimal


def _lacks_year(sheet: Sheet, column: int) -> bool:
    cells = [cell.strip() for cell in sheet.sample(column) if cell.strip()]
    return 2 * sum(bool(re.fullmatch(DAY_AND_MONTH, cell, re.I)) for cell in cells) > len(cells)


def _has_clock(sheet: Sheet, column: int) -> bool:
    clock = r"\d:\d|\d[ T_]\d\d?[.h]\d\d"
    return any(re.search(clock, cell) and "00:00:00" not in cell for cell in sheet.sample(column))


def _words(name: str) -> set[str]:
    return set(words(name))


def _numbers(sheet: Sheet, column: int) -> Floats:
    """The first of a column, or none if it holds something else."""
    if sheet.column_type(column) is not CellType.NUMBER:
        return np.empty(0)
    values = []
    for cell in sheet.sample(column):
        with suppress(ValueError):
            values.append(float(cell.replace(",", ".")))
    return np.array([value for value in values if abs(value) < 1e100])


def _one_way(steps: Floats) -> bool:
    """Whether numbers rise or fall, but for restarts and rows out of order."""
    return any((way > 0).any() and np.mean(way >= 0) > 0.75 for way in (steps, -steps))


def _stride(values: Floats) -> float:
    """The step that numbers keep, give or take jitter and gaps, or else 0."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    if len(steps) < _FEWEST_STEPS or max(np.mean(steps > 0), np.mean(steps < 0)) < 0.9:
        return 0.0
    usual = float(np.median(steps))
    return usual if np.mean(np.abs(steps - usual) <= 0.05 * abs(usual)) >= 0.7 else 0.0


def is_unix_time(value: float, per_second: float) -> bool:
    return 5e8 < value / per_second < 4e9


def _runs_like_time(sheet: Sheet, column: int) -> bool:
    """Whether the numbers alone show a column to be the time, whatever its name."""
    first = next((cell.strip() for cell in sheet.sample(column) if cell.strip()), "")
    timely = speaks_of_time(sheet.names[column]) and len(sheet.names[column]) > 2
    if column > 0 and len(first) < 8 and not timely:
        return False
    values = _numbers(sheet, column)
    if len(values) < 2:
        return False
    stride, middle, steps = _stride(values), float(np.median(values)), np.diff(values)
    if all(RUN_TOGETHER.fullmatch(f"{value:.0f}") for value in values):
        return _one_way(steps) and (middle > 1e11 or bool(stride))
    if any(is_unix_time(middle, per_second) for per_second in (1, 1e3, 1e6, 1e9)):
        # A totaliser can be as large, but it keeps no stride and does not run backwards.
        return bool(stride) or (_one_way(steps) and (column == 0 or bool((steps <= 0).all())))
    serial = SERIAL_1970 <= middle < SERIAL_2100 and 0 < abs(stride) < 1
    return (column == 0 or timely) and (serial or _falls_evenly(sheet, column))


def _falls_evenly(sheet: Sheet, column: int) -> bool:
    """As the time does where the newest row is first. A process value is never quite so even."""
    values = _numbers(sheet, column)
    stride, steps = _stride(values), np.diff(values)
    even = stride < 0 and np.mean(np.isclose(steps[steps != 0], stride, rtol=1e-4, atol=0)) >= 0.7
    return bool(even and np.mean(steps != 0) > 0.5) and _COUNTDOWN_WORDS.isdisjoint(
        words(sheet.names[column])
    )


def _may_be_time(sheet: Sheet, column: int) -> bool:
    name = sheet.names[column]
    if speaks_of_time(name) and len(name) > 2 and sheet.column_type(column) is not CellType.EMPTY:
        return True
    if sheet.column_type(column) is CellType.NUMBER:
        return bool(_stride(_numbers(sheet, column)))
    cells = sheet.sample(column)[:10]
    return 2 * sum(bool(re.search(r"\d:\d\d|\d[-/.]\d+[-/.]\d", cell)) for cell in cells) > len(cells)


def _counts_time(sheet: Sheet, column: int) -> bool:
    """Whether a column of numbers is the time. A vague name has to be borne out by rising numbers."""
    name = sheet.names[column]
    said = _words(name)
    plain = said <= {*_TIME_WORDS, *_FILLER_WORDS, *_FAINT_WORDS, *_UNIT_WORDS}
    leads = column == 0 and bool(said & _TIME_WORDS)
    if not (plain or leads) or sheet.column_type(column) is not CellType.NUMBER:
        return False
    if plain and said & _TIME_WORDS:
        return True
    values = _numbers(sheet, column)
    steps = np.diff(values)
    if leads or (said & _FAINT_WORDS and not name.startswith("T")):
        return len(values) == 1 or _one_way(steps)
    if said & _FAINT_WORDS and len(name) > 2:
        return bool(_stride(values))
    counter = unit_named(name) == "sample" or name.casefold() == "index"
    return counter and bool(len(steps) and np.mean(np.abs(steps) == 1) > 0.5)


def unit_named(name: str) -> str | None:
    units = {_UNIT_WORDS[word] for word in _words(name) if word in _UNIT_WORDS}
    return "sample" if name.casefold() == "index" else units.pop() if len(units) == 1 else None
