"""Make a sheet of rows of text, as delimited files and workbooks give them."""

import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...protocol.data_options import DataOptions
from ...protocol.errors import DataError
from . import limits
from .layout import Row, Rows, find_layout
from .looks import VALUES, Look, look
from .names import counted, tidy
from .orientation import is_transposed, names_down_the_side, transpose
from .sheet import SAMPLE_ROWS, Cells, Sheet

_BATCH_CELLS = 100_000
_SAMPLE_CELLS = 200_000
_DATE_THEN_CLOCK = [Look.DATE, Look.CLOCK]
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum(me)?|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count|std ?dev", re.I
)


def sheet_of_rows(
    source: str, rows: Rows, wanted: Collection[str], options: DataOptions, separator: str | None = None
) -> Sheet:
    """`wanted` holds folded names. `separator` is None for a workbook."""
    sample = _sample(rows, options)
    if not any(cell.strip() for _, cells in sample for cell in cells):
        raise DataError(f"{source}: the file is empty. Export it again.")
    layout = find_layout(sample, wanted, options.header)
    word = "row" if separator is None else "line"
    turned = is_transposed(source, sample, layout, wanted, options.transposed)
    if turned:
        rows, word = transpose(source, rows), "column"
        sample = _sample(rows, options)
        layout = find_layout(sample, wanted, None)
    limits.check_size(source, len(layout.names), limits.MAX_COLUMNS, "columns")
    body = [cells for _, cells in sample[layout.start :] if cells]
    if not body:
        raise _no_rows(source)
    names = list(layout.names)
    if separator == " " and len(body[0]) == len(names) + 1 and [*map(look, body[0][:2])] == _DATE_THEN_CLOCK:
        names.insert(1, "")
    sheet = Sheet(
        source,
        names,
        sample=lambda column: [row[column] for row in body if column < len(row)],
        fetch=lambda columns: _Collector(sheet, columns, header).collect(islice(rows(), layout.start, None)),
        line_word=word,
        separator=separator,
    )
    header = None if layout.header is None else sample[layout.header][1]
    above = [
        line for i, (line, cells) in enumerate(sample[: layout.start]) if i != layout.header and any(cells)
    ]
    if above:
        sheet.note(f"skipped {counted(len(above), word)} of titles or units, from {word} {above[0]}.")
    if layout.header is not None and layout.start > layout.header + 1:
        sheet.units = sample[layout.header + 1][1]
    if header is None:
        sheet.advice = f" The file has no header, so its columns are named c1 to c{len(names)}."
    if options.transposed and not turned:
        sheet.note("its samples run down the rows, so `transposed` was not applied.")
    elif not turned and names_down_the_side(sample, wanted):
        sheet.advice = " If each row holds one tag, set transposed = true under [data]."
    return sheet


def _no_rows(source: str) -> DataError:
    return DataError(f"{source}: there are no rows of numbers under the header. Export it again.")


def _sample(rows: Rows, options: DataOptions) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows(), SAMPLE_ROWS + (options.header or 0)):
        sample.append(row)
        cells += len(row[1])
        if cells > _SAMPLE_CELLS and len(sample) > 20 + (options.header or 0):
            break
    return sample


class _Collector:
    """Gathers some columns from the data rows, and deals with rows that do not fit the header."""

    def __init__(self, sheet: Sheet, columns: Sequence[int], header: list[str] | None) -> None:
        self.sheet, self.columns, self.header = sheet, columns, header
        self.width = len(sheet.names)
        self.named = max((i + 1 for i, name in enumerate(sheet.names) if name), default=0)
        self.lines = array("q")
        self.chunks: list[list[pa.Array]] = [[] for _ in columns]
        self.short: list[int] = []
        self.remarks: list[int] = []
        self.restarts: list[int] = []

    def collect(self, rows: Iterator[Row]) -> Cells:
        width, lines, filled = self.width, self.lines, 0
        suspects = {cell for cell in self.header or () if look(cell) is Look.TEXT}
        suspects |= {f"\ufeff{cell}" for cell in suspects}
        batch: list[list[str]] = []
        tail: list[list[str]] = []
        for line, row in rows:
            if row and row[0] in suspects and self._repeats_header(line, row):
                continue
            if len(row) != width and (row := self._mend(line, row)) == []:
                continue
            batch.append(row)
            lines.append(line)
            if row[0] or any(row):
                filled = len(lines)
            if len(batch) * width >= _BATCH_CELLS and len(batch) >= 20:
                self._store(batch)
                tail, batch = batch, []
        self._store(batch)
        last = (tail + batch)[: max(len(tail) + len(batch) - (len(lines) - filled), 0)]
        return self._finish(filled - self._footer_rows(last[-10:], filled))

    def _store(self, batch: list[list[str]]) -> None:
        limits.check_size(self.sheet.source, len(self.lines), limits.MAX_ROWS, "rows")
        limits.check_size(self.sheet.source, len(self.lines) * len(self.columns), limits.MAX_CELLS, "cells")
        for chunks, column in zip(self.chunks, self.columns, strict=True):
            chunks.append(pa.array([row[column] for row in batch], pa.large_string()))

    def _repeats_header(self, line: int, row: list[str]) -> bool:
        names, header = ([name for name in map(tidy, cells) if name] for cells in (row, self.header or []))
        if names == header:
            self.restarts.append(len(self.lines))
            self.remarks.append(line)
            return True
        if len(set(names) & set(header)) > 1 and not any(look(cell) in VALUES for cell in row):
            raise DataError(
                f"{self.sheet.place(line)}: a second header starts here, with other columns. "
                "Give each table as a file of its own."
            )
        return False

    def _mend(self, line: int, row: list[str]) -> list[str]:
        """The row at the header's width, or nothing if it is no sample."""
        if not any(cell.strip() for cell in row):
            return [""] * self.width if len(row) > 1 or self.width == 1 else []
        remark = row[0].startswith("#") and look(row[0]) is not Look.STATUS
        if remark or not any(look(cell) is not Look.TEXT for cell in row):
            self.remarks.append(line)
            return []
        if any(cell.strip() for cell in row[self.width :]):
            raise DataError(
                f"{self.sheet.place(line)}: there are {len(row)} cells for {self.width} columns, so it is "
                "unclear which is which. Quote any cell that holds the separator, or set `separator` or "
                "`header` under [data]."
            )
        if len(row) < self.named:
            self.short.append(len(self.lines))
        return (row + [""] * (self.width - len(row)))[: self.width]

    def _footer_rows(self, last: list[list[str]], end: int) -> int:
        """How many of the last rows are totals and the like."""
        numeric = [i for i in range(min(self.width, 100)) if self.sheet.look(i) in VALUES]
        count = 0
        for back, row in enumerate(reversed(last), 1):
            labels = [cell for i, cell in enumerate(row[:100]) if i in numeric or not self._holds(i, cell)]
            if any(_SUMMARY.fullmatch(cell.strip(" :")) for cell in labels):
                count = back
                self.remarks.append(self.lines[end - back])
            elif any(row):
                break
            elif count:
                count = back
        return count

    def _holds(self, column: int, cell: str) -> bool:
        """Whether such text is usual in the column, as "Average" is in one that names the statistic."""
        return self.sheet.sample(column).count(cell) > 1

    def _finish(self, count: int) -> Cells:
        sheet, lines = self.sheet, np.array(self.lines, np.int64)[:count]
        if not count:
            raise _no_rows(sheet.source)
        columns = {}
        for column, chunks in zip(self.columns, self.chunks, strict=True):
            columns[column] = pa.concat_arrays(chunks)[:count]
            chunks.clear()
        if self.remarks:
            first = f"{sheet.line_word} {min(self.remarks)}"
            sheet.note(f"skipped {counted(len(self.remarks), 'row')} of text or totals, from {first}.")
        if short := [row for row in self.short if row < count]:
            blank = np.zeros(count, bool)
            blank[self._unreliable(short, lines[short[0]], count)] = True
            columns = {
                i: pc.if_else(blank, pa.scalar("", cells.type), cells)
                if sheet.look(i) not in _DATE_THEN_CLOCK
                else cells
                for i, cells in columns.items()
            }
        return Cells(columns, lines, self.restarts)

    def _unreliable(self, short: list[int], line: int, count: int) -> list[int]:
        """Many short rows are a writer's habit of dropping empty cells at the end; a few are damage."""
        habit = len(short) > max(2, count // 20)
        if habit and self.sheet.separator == " ":
            raise DataError(
                f"{self.sheet.place(line)}: this row and {len(short) - 1:,} more have too few cells, and "
                "spaces do not show which are missing. Export with commas or tabs, or write NaN for a blank."
            )
        outcome = "their last cells count as blank" if habit else "their readings were set aside"
        self.sheet.note(
            f"found {counted(len(short), 'row')} with too few cells, from "
            f"{self.sheet.line_word} {line}; {outcome}."
        )
        return [] if habit else short
