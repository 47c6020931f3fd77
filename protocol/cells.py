"""Escape text in a CSV file, so that a spreadsheet does not evaluate it as a formula."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def spreadsheet_text(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would evaluate it.

    >>> spreadsheet_text("=A1"), spreadsheet_text("TI-101")
    ("'=A1", 'TI-101')
    """
    return f"'{name}" if _looks_like_formula(name) else name


def plain_text(cell: str) -> str:
    """Undo `spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _looks_like_formula(cell[1:]) else cell


def _looks_like_formula(text: str) -> bool:
    # Spreadsheets can be set to trim a cell before they look at its first character.
    return text.lstrip(" \n").startswith(_FORMULA_STARTS)
