"""Read the time columns of a sheet as stamps."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....protocol.arrays import Floats, Ints, Mask
from ....protocol.errors import DataError
from ....protocol.spec.data_options import DataOptions
from ..cells.cell_types import CellType, cell_type
from ..cells.names import counted, fold
from ..cells.numbers import NumberReader
from ..cells.sheet import Sheet, join_cells
from .dates import parse_clock, parse_dates
from .period import sampling
from .stamps import DAY, HOUR, MINUTE, SECOND, Stamps, TimeKind, duration
from .time_column import (
    RUN_TOGETHER,
    SERIAL_1970,
    SERIAL_2100,
    TimeColumns,
    is_clock,
    is_unix_time,
    unit_named,
)

_UNITS = {"s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY, "ms": 1000}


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
        clock = pc.replace_substring_regex(_with_colons(cells.text(columns[1])), r"^\s*$", "?")
        stamps, valid = parse_dates(join_cells([day, clock], " "), options, place)
    elif is_clock(sheet, first):
        stamps, valid = parse_clock(_with_colons(cells.text(first)))
    elif sheet.has_units(first) and unit_named(re.sub(r"[\d.,]", "", sheet.sample(first)[0])):
        values = numbers.readings(sheet.names[first], first)
        valid, unit = ~np.isnan(values), unit_named(numbers.units.get(sheet.names[first], ""))
        stamps = _from_numbers(sheet, first, np.nan_to_num(values), replace(options, time_unit=unit), period)
    elif sheet.column_type(first) is not CellType.NUMBER or _spells_dates(sheet.sample(first), options):
        digits = r"^\s*(\d{8})(\d\d)(\d\d)(\d\d)?\s*$"
        spelled = cells.text(first)
        if sheet.column_type(first) is CellType.NUMBER and not options.time_format:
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
    if stamps.yearless:
        if options.timezone and options.timezone[0] not in "+-":
            raise DataError(
                f"{place(0)}: the dates have no year, which `timezone` needs. Set `year` under [data]."
            )
        sheet.note(
            f"the dates have no year, so {stamps.label(np.argmax(valid))[:4]} stands in. "
            "Set `year` under [data] to that of the first date."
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


def unit_of(stamps: Stamps) -> str | None:
    """The `time_unit` in which an elapsed time or a count was read."""
    if stamps.kind is TimeKind.COUNTED:
        return "sample"
    return next((unit for unit, size in _UNITS.items() if size == stamps.unit and not stamps.dated), None)


def _with_colons(clock: pa.Array) -> pa.Array:
    """Such as 18:30:00 for 18.30.00 or 18h30."""
    clock = pc.replace_substring_regex(clock, r"^\s*(\d\d?)[.h-](\d\d)[.-](\d\d)", r"\1:\2:\3")
    return pc.replace_substring_regex(clock, r"^\s*(\d\d?)[.h](\d\d)\s*$", r"\1:\2")


def _spells_dates(sample: list[str], options: DataOptions) -> bool:
    """Whether numbers are dates run together, such as 20240131 or 202401311030."""
    cells = [cell.strip() for cell in sample if cell_type(cell) is CellType.NUMBER]
    if options.time_format:
        return all(
            len(cell) == len(datetime(2000, 10, 10, 10).strftime(options.time_format)) for cell in cells
        )
    return all(RUN_TOGETHER.fullmatch(cell) for cell in cells)


def _from_numbers(
    sheet: Sheet, column: int, values: Floats, options: DataOptions, period: float | None
) -> Stamps:
    name = sheet.names[column]
    unit = unit_named(name) or unit_named("".join(sheet.units[column : column + 1])) or options.time_unit
    if fold(name) == "time_ms" and "varname" in map(fold, sheet.names):
        # Despite its name, a WinCC panel's column counts millionths of a day.
        unit, values = "excel", values / 1e6
    if unit == "excel" and not 1 <= values.min() <= values.max() < SERIAL_2100:
        unit = None
    for per_second, unix_unit in ((1, "s"), (1e3, "ms"), (1e6, None), (1e9, None)):
        if unit in (None, unix_unit) and is_unix_time(float(np.median(values)), per_second):
            size = SECOND / per_second
            micros = _micros(sheet, column, values, size)
            return Stamps(
                TimeKind.ZONED, micros, np.zeros_like(micros), values if size > 0.5 else None, size, zulu=True
            )
    unit = unit or _guess_unit(sheet, column, values, period)
    if unit == "excel":
        micros = _micros(sheet, column, values - SERIAL_1970, DAY)
        # A serial number holds the time to a few decimals only.
        grain = SECOND if len(micros) < 2 or sampling(np.unique(micros)).period >= 5 * SECOND else 1000
        return Stamps(
            TimeKind.LOCAL, (micros + grain // 2) // grain * grain, dates_only=not (values % 1).any()
        )
    size = period or SECOND if unit == "sample" else _UNITS[unit]
    kind = TimeKind.COUNTED if unit == "sample" else TimeKind.ELAPSED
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
    serial = SERIAL_1970 <= values.min() <= values.max() < SERIAL_2100
    if serial and "dat" in name.casefold():
        return "excel"
    distinct = np.unique(_micros(sheet, column, values, 1e3 * SECOND if serial else SECOND))
    if len(distinct) < 2:
        return "s"
    step = sampling(distinct).period / (1e3 * SECOND if serial else SECOND)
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
