"""Tell whether a file's samples run down its rows or across them, and turn it."""

from collections.abc import Collection, Sequence
from itertools import zip_longest

import pandas as pd

from ....protocol.errors import DataError
from ..cells import limits
from ..cells.cell_types import CellType, cell_type
from ..cells.names import fold
from ..cells.sheet import SAMPLE_ROWS
from .first_row import NumberedRow, Rows, SheetLayout


def names_down_the_side(sample: Sequence[NumberedRow], wanted: Collection[str]) -> bool:
    side = [fold(cells[0]) for _, cells in sample if len(cells) > 1]
    named = [name for name in side[1:] if name in wanted]
    return bool(named) and len(named) == len(set(named))


def is_transposed(
    source: str,
    sample: Sequence[NumberedRow],
    layout: SheetLayout,
    wanted: Collection[str],
    declared: bool | None,
) -> bool:
    if declared is False:
        return False
    body = [cells for _, cells in sample[layout.start :] if cells]
    if declared and body and all(cell_type(cells[0]) is CellType.TEXT for cells in body[1:]):
        return len({cells[0] for cells in body}) == len(body) and not set(map(fold, layout.names[1:])) & {
            *wanted
        }
    if (
        layout.header is not None
        or len(body) < 2
        or any(cell_type(cell) is CellType.DATE for cell in body[1][:3])
    ):
        return False
    wide = len(layout.names) > len(body) and len(sample) < SAMPLE_ROWS
    wide |= len(layout.names) > SAMPLE_ROWS
    across, down = _roughness(body)
    if declared:
        return 3 * across < down or (wide and not 3 * down < across)
    if wide and not 3 * down < across and (len(layout.names) > 20 or 3 * across < down):
        raise DataError(
            f"{source}: there is no header and a row has {len(layout.names):,} cells, so each row may be one "
            "tag rather than one sample. Set transposed = true under [data] if so, or false if not."
        )
    return False


def _roughness(body: Sequence[list[str]]) -> tuple[float, float]:
    """The typical change from cell to cell, across and down. Samples of one tag are alike; tags are not."""
    width = min(100, *map(len, body))
    block = pd.DataFrame([[cell.replace(",", ".") for cell in row[:width]] for row in body[:100]])
    numbers = block.apply(pd.to_numeric, errors="coerce").clip(-1e100, 1e100)
    across, down = (float(numbers.diff(axis=axis).abs().stack().quantile(0.75)) for axis in (1, 0))
    return across, down


def transpose(source: str, rows: Rows) -> Rows:
    whole: list[list[str]] = []
    size = 0
    for _, cells in rows():
        size = max(size, len(cells))
        limits.check_size(source, size * (len(whole) + 1), limits.MAX_LOADED_CELLS, "cells to transpose")
        if len(cells) > 1:
            whole.append(cells)
    return lambda: ((i, list(cells)) for i, cells in enumerate(zip_longest(*whole, fillvalue=""), 1))
