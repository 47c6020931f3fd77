"""Find the header and the first data row among titles, export details and rows of units."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from ..cells.cell_types import VALUES, CellType, cell_type, speaks_of_time, usual_type
from ..cells.names import fold, tidy
from ..cells.units import has_unit

NumberedRow = tuple[int, list[str]]
"""A line number and its cells."""
Rows = Callable[[], Iterator[NumberedRow]]
"""Gives the rows afresh at each call."""

_EXAMINED_COLUMNS = 100


@dataclass(frozen=True)
class SheetLayout:
    names: list[str]
    header: int | None
    """Positions in the sample, as is `start`."""
    start: int


def find_layout(
    sample: Sequence[NumberedRow], wanted: Collection[str], header_line: int | None
) -> SheetLayout:
    """`wanted` holds folded names. A row that has them is the header, whatever `header_line` says."""
    rows = [cells for _, cells in sample]
    judge = _RowClassifier(rows)
    header = _row_that_names(rows, wanted, judge)
    declared = next((i for i, (line, _) in enumerate(sample) if line == header_line), None)
    if declared is not None and CellType.DATE not in map(cell_type, rows[declared][:_EXAMINED_COLUMNS]):
        if header is None:
            # A row of numbers is the header only if declared so and the spec has no use for c1, c2, ….
            if not (judge.is_data(rows[declared]) and any(re.fullmatch(r"c\d+", name) for name in wanted)):
                header = declared
        elif count_names(rows[declared], wanted) >= count_names(rows[header], wanted):
            header = declared
    below = range(0 if header is None else header + 1, len(rows))
    if header:
        judge = _RowClassifier(rows[header + 1 :])
    start = next((i for i in below if judge.is_data(rows[i])), below.start if judge.kinds else len(rows))
    # A spec that speaks of c1, c2, … expects no header, so a line that does not fit the data is a title.
    numbered = bool(wanted) and all(re.fullmatch(r"c\d+", name) for name in wanted)
    if header is None and header_line != 0:
        header = _likeliest_header(rows[: max(start, 1)], judge)
        if numbered and header is not None and filled_length(rows[header]) != judge.filled_width:
            header = None
    if header is None:
        return SheetLayout([f"c{i + 1}" for i in range(judge.filled_width)], None, start)
    start = max(start, header + 1)
    while start > header + 1 and all(
        cell_type(cell) in (CellType.EMPTY, CellType.STATUS) for cell in rows[start - 1]
    ):
        if {cell.strip(" -=") for cell in rows[start - 1]} == {""} and "-" in "".join(rows[start - 1]):
            break
        start -= 1
    return SheetLayout(_names(rows[header]), header, start)


class _RowClassifier:
    """Tells data rows from others by the cell types of the columns further down."""

    def __init__(self, rows: Sequence[list[str]]) -> None:
        numeric = [r for r in rows if any(cell_type(cell) in VALUES for cell in r[:_EXAMINED_COLUMNS])]
        numeric = numeric or [r for r in rows if any(map(has_unit, r[:_EXAMINED_COLUMNS]))]
        body = numeric[len(numeric) // 3 :][-40:]
        widths = Counter(map(len, body or rows))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        self.filled_width = max((filled_length(row) for row in numeric if len(row) == self.width), default=0)
        types = {
            i: usual_type(row[i] for row in body if i < len(row))
            for i in range(min(self.width, _EXAMINED_COLUMNS))
        }
        self.kinds = {i: kind for i, kind in types.items() if kind in VALUES}
        self.with_units = {
            i
            for i, kind in types.items()
            if kind is CellType.TEXT and 2 * sum(has_unit(row[i]) for row in body if i < len(row)) > len(body)
        }
        self.kinds |= dict.fromkeys(self.with_units, CellType.NUMBER)
        self.stamp = next((i for i, kind in self.kinds.items() if kind is CellType.DATE), None)

    def is_data(self, row: list[str]) -> bool:
        types = {i: cell_type(row[i]) for i in self.kinds if i < len(row)}
        types |= {i: CellType.NUMBER for i in self.with_units if i < len(row) and has_unit(row[i])}
        if self.stamp is not None and types.get(self.stamp) is CellType.DATE:
            return len(row) > 1 or self.width == 1
        if any(kind is CellType.TEXT and speaks_of_time(row[i]) for i, kind in types.items()):
            return False
        if self.stamp is not None and types.get(self.stamp) is CellType.TEXT and self.stamp == 0:
            return False
        values = sum(kind is self.kinds[i] for i, kind in types.items())
        texts = sum(kind is CellType.TEXT for kind in types.values())
        return values > 0 and values >= texts and (2 * len(row) > self.width or not texts)


def _row_that_names(rows: Sequence[list[str]], wanted: Collection[str], judge: _RowClassifier) -> int | None:
    best, most = None, (0, False)
    data_rows = 0
    for i, row in enumerate(rows):
        is_data = judge.is_data(row)
        data_rows += is_data
        # Export details come as pairs of a key and a value, and may be many.
        if data_rows > 20 and is_data and filled_length(row) > 2:
            break
        # A row of a long table names a tag too, but beside a time stamp.
        if any(cell_type(cell) is CellType.DATE for cell in row[:_EXAMINED_COLUMNS]):
            continue
        # The first row of numbers is the header where columns are named by numbers, such as depths.
        if is_data and not (
            data_rows == 1 and count_names([c for c in row if cell_type(c) is CellType.NUMBER], wanted)
        ):
            continue
        hits = count_names(row, wanted)
        score = (hits, len(row) >= judge.filled_width)
        if hits and score > most and (score[1] or 2 * len(row) > judge.width):
            best, most = i, score
    return best


def _likeliest_header(above: Sequence[list[str]], judge: _RowClassifier) -> int | None:
    """Names fill their row and differ from each other, as titles, groups and units seldom do."""

    def merit(i: int) -> tuple[bool, bool, int]:
        names = {name for name in _names(above[i]) if name}
        full = len(names) >= judge.filled_width - 1 and len(above[i]) <= judge.width + 1
        return full, full and any(map(speaks_of_time, names)), len(names)

    candidates = [i for i, row in enumerate(above) if not judge.is_data(row) and filled_length(row)]
    best = max(candidates, key=merit, default=None)
    if best is None or 2 * filled_length(above[best]) <= judge.filled_width - 1:
        return None
    cells = above[best]
    alone = filled_length(cells) == 1 and judge.filled_width > 1
    title = alone or len(cells) < judge.filled_width - 1 - (judge.stamp is not None and judge.stamp > 0)
    return None if title else best


def count_names(row: list[str], wanted: Collection[str]) -> int:
    return len({name for name in map(fold, _names(row)) if name in wanted}) if wanted else 0


def _names(row: list[str]) -> list[str]:
    # numpy and MATLAB write the header as a comment.
    first = [cell[2:] if cell.startswith(("# ", "% ")) else cell for cell in row[:1]]
    return [tidy(cell) for cell in (*first, *row[1:])]


def filled_length(row: list[str]) -> int:
    """The row's length without its empty tail."""
    return next((i for i in range(len(row), 0, -1) if row[i - 1].strip()), 0)
