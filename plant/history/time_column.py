"""Find the columns that hold the time, and read them."""

import re
from collections.abc import Collection
from datetime import datetime
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...protocol.arrays import Floats, Ints, Mask
from ...protocol.data_options import DataOptions
from ...protocol.errors import DataError, suggest
from .dates import parse_clock, parse_dates
from .looks import Look, look, speaks_of_time
from .names import counted, locate
from .pace import pace
from .readings import NumberReader
from .sheet import Sheet, join_cells
from .stamps import DAY, HOUR, MINUTE, SECOND, Kind, Stamps, duration

TimeColumns = tuple[int, ...]
"""One column; a date and a time of day; or the year, month, day and so on."""

_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY, "ms": 1000}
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
_FAINT_WORDS = {"t", "ts", "seconds", "minutes", "hours", "days"}
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SERIAL_1970, _SERIAL_2100 = 25569, 73051


def find_time_columns(sheet: Sheet, used: Collection[int], options: DataOptions) -> list[TimeColumns]:
    """Usually one entry or none. Some exports give each tag a time column of its own, on its left."""
    if options.time == ():
        return []
    if options.time:
        found = locate(options.time, sheet.names, sheet.source)
        if len(found) == len(options.time):
            return [tuple(found.values())]
    columns = _found_by_look(sheet, [i for i in range(len(sheet.names)) if i not in used], options)
    if options.time:
        absent = next(name for name in options.time if name not in found)
        outcome = (
            f"{sheet.names[columns[0][0]]!r} gives the time" if columns else "rows are consecutive samples"
        )
        sheet.note(f"there is no time column {absent!r}, so {outcome}. {suggest(absent, sheet.names)}")
    return columns


def _found_by_look(sheet: Sheet, free: list[int], options: DataOptions) -> list[TimeColumns]:
    named = [i for i in free if speaks_of_time(sheet.names[i])]
    dates = [i for i in free if sheet.look(i) is Look.DATE]
    clocks = [i for i in free if sheet.look(i) is Look.CLOCK]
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
            return [(i, i + 1) if i + 1 in clocks and "dat" in sheet.names[i].casefold() else (i,)]
    # Stamps in an unknown spelling must not pass for consecutive samples.
    for i in (i for i in free if sheet.look(i) is Look.TEXT and re.search(r"\d", "".join(sheet.sample(i)))):
        plainly_named = i in named and _words(sheet.names[i]) <= _TIME_WORDS | _FILLER_WORDS
        if plainly_named or (i == 0 and (i in named or options.time_format)):
            return [(i,)]
    return []


def _has_clock(sheet: Sheet, column: int) -> bool:
    return any(re.search(r"\d:\d", cell) and "00:00:00" not in cell for cell in sheet.sample(column))


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _counts_time(sheet: Sheet, column: int) -> bool:
    """Whether a column of numbers is the time. A vague name has to be borne out by rising numbers."""
    name = sheet.names[column]
    words = _words(name)
    plain = words <= {*_TIME_WORDS, *_FILLER_WORDS, *_FAINT_WORDS, *_UNIT_WORDS}
    leads = column == 0 and bool(words & _TIME_WORDS)
    if not (plain or leads) or sheet.look(column) is not Look.NUMBER:
        return False
    if plain and words & _TIME_WORDS:
        return True
    try:
        steps = np.diff([float(c.replace(",", ".")) for c in sheet.sample(column) if look(c) is Look.NUMBER])
    except ValueError:
        return False
    if leads or (words & _FAINT_WORDS and not name.startswith("T")):
        return bool(len(steps) == 0 or (np.mean(steps >= 0) > 0.75 and (steps > 0).any()))
    counter = _unit_named(name) == "sample" or name.casefold() == "index"
    return counter and bool(len(steps) and np.mean(steps == 1) > 0.5)


def _unit_named(name: str) -> str | None:
    units = {_UNIT_WORDS[word] for word in _words(name) if word in _UNIT_WORDS}
    return "sample" if name.casefold() == "index" else units.pop() if len(units) == 1 else None


def read_time(
    numbers: NumberReader, columns: TimeColumns, holds_data: Mask, options: DataOptions, period: float | None
) -> tuple[Stamps, Mask]:
    """The stamps of a sheet's rows, and which are real. `period` is in microseconds."""
    sheet, cells = numbers.sheet, numbers.cells
    first = columns[0]

    def place(row: int) -> str:
        return sheet.place(cells.lines[row], first)

    if len(columns) > 2:
        parts = [pc.utf8_trim_whitespace(cells.text(column)) for column in columns]
        date, clock = join_cells(parts[:3], "-"), [*parts[3:], *[pa.scalar("0", pa.large_string())] * 2][:3]
        stamps, valid = parse_dates(
            join_cells([date, join_cells(clock, ":")], " ") if parts[3:] else date, options, place
        )
    elif len(columns) == 2:
        day = pc.replace_substring_regex(cells.text(first), r"[T ]00:00(:00(\.0*)?)?$", "")
        clock = pc.replace_substring_regex(cells.text(columns[1]), r"^\s*$", "?")
        stamps, valid = parse_dates(join_cells([day, clock], " "), options, place)
    elif sheet.look(first) is Look.CLOCK:
        stamps, valid = parse_clock(cells.text(first))
    elif sheet.look(first) is not Look.NUMBER or _spells_dates(sheet.sample(first), options):
        digits = r"^\s*(\d{8})(\d\d)(\d\d)(\d\d)?\s*$"
        spelled = cells.text(first)
        if sheet.look(first) is Look.NUMBER and not options.time_format:
            spelled = pc.replace_substring_regex(
                pc.replace_substring_regex(spelled, digits, r"\1 \2:\3:\4"), ":$", ""
            )
        stamps, valid = parse_dates(spelled, options, place)
    else:
        values = numbers.plain(first)
        valid = ~np.isnan(values)
        stamps = _from_numbers(
            sheet, first, np.where(valid, values, values[valid][0] if valid.any() else 0), options, period
        )
    if (lost := holds_data & ~valid).any():
        row = int(np.argmax(lost))
        cell = " ".join(cells.text(column)[row].as_py() for column in columns)[:60]
        if not valid.any() or lost.sum() > max(3, holds_data.sum() // 20):
            raise DataError(
                f"{place(row)}: {cell!r} is not a time that can be read, nor are "
                f"{lost.sum() - 1:,} more. Set "
                '`time_format` under [data], such as "%d/%m/%Y %H:%M", or time = false to ignore the column.'
            )
        where = f"{sheet.line_word} {cells.lines[row]}"
        sheet.note(
            f"set aside {counted(int(lost.sum()), 'row')} without a readable time, from {where} ({cell!r})."
        )
    return stamps, valid


def _spells_dates(sample: list[str], options: DataOptions) -> bool:
    """Whether numbers are dates run together, such as 20240131 or 202401311030."""
    cells = [cell.strip() for cell in sample if look(cell) is Look.NUMBER]
    if options.time_format:
        return all(
            len(cell) == len(datetime(2000, 10, 10, 10).strftime(options.time_format)) for cell in cells
        )
    return all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){1,2})?", cell) for cell in cells
    )


def _from_numbers(
    sheet: Sheet, column: int, values: Floats, options: DataOptions, period: float | None
) -> Stamps:
    name = sheet.names[column]
    unit = _unit_named(name) or _unit_named("".join(sheet.units[column : column + 1])) or options.time_unit
    if unit == "excel" and not 1 <= values.min() <= values.max() < _SERIAL_2100:
        unit = None
    for per_second, unix_unit in ((1, "s"), (1e3, "ms"), (1e6, None), (1e9, None)):
        if unit in (None, unix_unit) and 5e8 < np.median(values) / per_second < 4e9:
            size = SECOND / per_second
            micros = _micros(sheet, column, values, size)
            return Stamps(
                Kind.ZONED, micros, np.zeros_like(micros), values if size > 0.5 else None, size, zulu=True
            )
    unit = unit or _guess_unit(sheet, column, values, period)
    if unit == "excel":
        micros = _micros(sheet, column, values - _SERIAL_1970, DAY)
        # A serial number holds the time to a few decimals only.
        grain = SECOND if len(micros) < 2 or pace(np.unique(micros)).period >= 5 * SECOND else 1000
        return Stamps(Kind.LOCAL, (micros + grain // 2) // grain * grain, dates_only=not (values % 1).any())
    size = period or SECOND if unit == "sample" else _UNITS[unit]
    kind = Kind.COUNTED if unit == "sample" else Kind.ELAPSED
    return Stamps(kind, _micros(sheet, column, values, size), numbers=values, unit=size)


def _micros(sheet: Sheet, column: int, values: Floats, size: float) -> Ints:
    if np.abs(values).max() > 2**60 / size:
        raise DataError(
            f"{sheet.source}: column {sheet.names[column]!r}: {values[np.argmax(np.abs(values))]:g} is too "
            "large for a time. Correct it, or set `time` or `time_unit` under [data]."
        )
    return np.rint(values * size).astype(np.int64)


def _guess_unit(sheet: Sheet, column: int, values: Floats, period: float | None) -> str:
    """The unit of a time column that names none: the one that agrees with the period, else seconds."""
    name = sheet.names[column]
    serial = _SERIAL_1970 <= values.min() <= values.max() < _SERIAL_2100
    if serial and "dat" in name.casefold():
        return "excel"
    distinct = np.unique(_micros(sheet, column, values, 1e3 * SECOND if serial else SECOND))
    if len(distinct) < 2:
        return "s"
    step = pace(distinct).period / (1e3 * SECOND if serial else SECOND)
    refusal = DataError(
        f"{sheet.source}: column {name!r} counts in steps of {step:g} and names no unit"
        + (f", while the sampling period is {duration(period)}" if period else "")
        + '. Set `time_unit` under [data] to "s", "min", "h", "d", "sample" or "excel" (spreadsheet dates), '
        'or name the column "time (s)" or "sample".'
    )
    if period is None:
        if serial and step < 1 and abs(step - round(step, 3)) > 1e-6:
            unit = "excel"
        elif serial and step <= 1:
            raise refusal
        else:
            unit = "s"
    elif fitting := [unit for unit, size in _UNITS.items() if abs(step * size / period - 1) < 0.02]:
        if fitting[0] == "s":
            return "s"
        unit = "excel" if serial and fitting[0] == "d" else fitting[0]
    elif step == 1 and not SECOND < period < MINUTE:
        unit = "sample"
    else:
        raise refusal
    meaning = {"excel": "spreadsheet dates", "sample": "sample numbers", "s": "seconds"}.get(unit, unit)
    sheet.note(
        f"column {name!r} names no unit, and was read as {meaning}. If not, set `time_unit` under [data]."
    )
    return unit
