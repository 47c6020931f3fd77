"""Line a header up with its data, where it has more or fewer cells than the rows under it."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from .layout import filled_length
from .looks import Look, look, speaks_of_time
from .names import fold

_COUNTER = re.compile(r"(row|sample|record|step|run)?_?(id|no\.?|nr\.?|number|index|)|[#nki]")
_STAMP = [Look.DATE, Look.CLOCK]


def lined_up(
    names: Sequence[str], body: Sequence[list[str]], wanted: Collection[str], separator: str
) -> tuple[list[str], str | None]:
    """A name for each column, and a note if that took an assumption."""
    names, width = list(names), max(map(filled_length, body))
    joined = _brackets_joined(names, separator)
    if len(joined) < len(names) and width <= len(joined):
        whole = next(name for name in joined if name not in names)
        return joined, f"took {whole!r} for one name, although it holds the separator."
    stamp = next((i for i in (0, 1) if [*map(look, body[0][i : i + 2])] == _STAMP), None)
    if separator == " " and stamp is not None and len(body[0]) == len(names) + 1 + stamp:
        return [*[""] * stamp, names[0], "", *names[1:]], None
    if width == len(names) + 1 and _has_row_names(names[0], body, wanted):
        return ["", *names], "the header is one cell short, so the first column was taken for row names."
    return names, None


def _brackets_joined(names: Sequence[str], separator: str) -> list[str]:
    """Such as "x[1,2]" for the cells "x[1" and "2]"."""
    joined: list[str] = []
    depth = 0
    for name in names:
        joined.append(f"{joined.pop()}{separator}{name}" if depth > 0 else name)
        depth = max(0, depth + sum(map(name.count, "([{")) - sum(map(name.count, ")]}")))
    return list(names) if depth else joined


def _has_row_names(first: str, body: Sequence[list[str]], wanted: Collection[str]) -> bool:
    """As R writes them. The rival reading is that the last column lacks its name."""
    rows = [row for row in body if len(row) > 1]
    side = [row[0].strip() for row in rows]
    if len(set(side)) < len(side) or len(side) < 2:
        return False
    if look(side[0]) is not Look.NUMBER:
        return fold(first) in wanted or not (wanted or speaks_of_time(first) or look(side[0]) is Look.TEXT)
    if not all(cell.isdecimal() for cell in side):
        return False
    if look(rows[0][1]) in _STAMP:
        return speaks_of_time(first) or not _COUNTER.fullmatch(fold(first))
    if (speaks_of_time(first) and first != "T") or _COUNTER.fullmatch(fold(first)):
        return side[0] == "1" and _rises([row[1] for row in rows]) and _counts(side)
    return _counts(side)


def _counts(cells: Sequence[str]) -> bool:
    """A subset of a table keeps the numbers of its rows."""
    return _rises(cells) and 2 * sum(int(b) - int(a) == 1 for a, b in pairwise(cells)) >= len(cells) - 1


def _rises(cells: Sequence[str]) -> bool:
    try:
        return all(a < b for a, b in pairwise(float(cell.replace(",", ".")) for cell in cells))
    except ValueError:
        return False
