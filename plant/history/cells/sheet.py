"""The `Sheet`, a table of raw cells that every file format is read into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....protocol.arrays import Ints
from .cell_types import CellType, usual_type
from .names import listing
from .units import has_unit

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Cells:
    """Some columns of a sheet, whole: as text, or as numbers where the format has them."""

    columns: dict[int, pa.Array]
    lines: Ints
    """Where each row stands in the file."""
    restarts: Sequence[int] = ()
    """The rows that follow a repeat of the header."""

    def text(self, column: int) -> pa.Array:
        cells = self.columns[column]
        return (
            pa.array(map(as_text, cells.to_pylist()), pa.large_string())
            if cells.type == pa.float64()
            else cells
        )


@dataclass
class Sheet:
    source: str
    names: list[str]
    sample: Callable[[int], list[str]]
    """The first cells of a column, as text."""
    fetch: Callable[[Sequence[int]], Cells]
    notes: list[str] = field(default_factory=list)
    line_word: str = "row"
    separator: str | None = None
    advice: str = ""
    """What to try when a column is not found."""
    units: Sequence[str] = ()
    """The row under the header, if it is no data."""

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}")

    def note_unused(self, columns: Sequence[int], role: str, key: str) -> None:
        if columns:
            names = listing(self.names[i] or f"column {i + 1}" for i in columns)
            self.note(
                f"{names} may give {role}, but was not used for that. "
                f"Name the column as `{key}` under [data], or set {key} = false."
            )

    def place(self, line: int | np.integer, column: int | None = None) -> str:
        where = f"{self.source}: {self.line_word} {line}"
        return where if column is None else f"{where}, column {self.names[column]!r}"

    def column_type(self, column: int) -> CellType:
        if column not in self._types:
            cells = self.sample(column)
            self._types[column] = usual_type(cells[:: len(cells) // 25 + 1])
        return self._types[column]

    def has_units(self, column: int) -> bool:
        """Whether the column's text is numbers with a unit."""
        if self.column_type(column) is not CellType.TEXT:
            return False
        cells = [cell for cell in self.sample(column) if cell.strip()][:25]
        return 2 * sum(map(has_unit, cells)) > len(cells)

    @cached_property
    def _types(self) -> dict[int, CellType]:
        return {}


def join_cells(columns: Sequence[pa.Array], between: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, pa.scalar(between, pa.large_string()))


def as_text(value: object) -> str:
    """A typed cell as text that reads back one way only."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating):
        text = repr(float(value)).removesuffix(".0")
        # Three decimals could pass for a group of thousands.
        return "" if value != value else f"{text}0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime | date | time):
        return value.isoformat() if value == value else ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
