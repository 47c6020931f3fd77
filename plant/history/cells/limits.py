"""The sizes beyond which a history is refused rather than left to exhaust memory."""

from ....protocol.errors import DataError

MAX_FILE_BYTES = 8 * 2**30
MAX_WORKBOOK_BYTES = 2**30
"""Unpacked."""
MAX_LINE_CHARACTERS = 64 * 2**20
MAX_ROWS = 50_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 250_000_000
"""Rows times the columns in use."""
MAX_LOADED_CELLS = 50_000_000
"""Of a worksheet or a transposed file, which are held whole."""


def check_size(source: str, amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise DataError(
            f"{source}: there are more than {limit:,} {what}, the most that koopmesh reads. "
            "Export fewer tags, a shorter span or a longer sampling period."
        )
