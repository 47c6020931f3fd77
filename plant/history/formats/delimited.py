"""Text files: find the encoding and the separator, and split the lines into cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ....protocol.errors import DataError
from ....protocol.spec.data_options import DataOptions
from ..cells import limits
from ..cells.cell_types import VALUES, CellType, cell_type
from ..cells.sheet import SAMPLE_ROWS, Sheet
from ..cells.units import has_unit
from ..layout.first_row import NumberedRow, count_names
from ..layout.rows import sheet_of_rows
from . import labview

_ONE_COLUMN = "\x1f"
_SEPARATORS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_ROWS = ("```", "sep=", "\x1a")
"""A code fence, Excel's hint of the separator, and the DOS end-of-file mark."""
_ASSUMED_CODE_PAGE = "cp1252"
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode(_ASSUMED_CODE_PAGE, "replace") for byte in range(128, 256)
}
"""For the odd character that an editor has left in a code page within UTF-8."""
_EXAMINED_CHARACTERS = 2_000_000


def open_delimited(path: Path, wanted: Collection[str], options: DataOptions) -> Sheet:
    known = _encoding(path, options.encoding)
    encoding = known or _ASSUMED_CODE_PAGE
    head, size = [], 0
    for line in islice(_lines(path, encoding), SAMPLE_ROWS + (options.header or 0)):
        head.append(line)
        if (size := size + len(line)) > _EXAMINED_CHARACTERS:
            break
    measurement = re.match(rf"{labview.SIGNATURE}([\t,;]?)", "".join(head[:1]))
    separator = measurement[1] or "\t" if measurement else _separator(head, wanted, options.separator)

    def rows() -> Iterator[NumberedRow]:
        split = _rows(path, encoding, separator)
        return labview.plain_rows(str(path), split) if measurement else split

    sheet = sheet_of_rows(str(path), rows, wanted, options, separator, head)
    if known is None:
        sheet.note("the text is not UTF-8, and was read as Western European (cp1252).")
        sheet.advice += " If the names look garbled, set `encoding` under [data]."
    return sheet


def _encoding(path: Path, declared: str | None) -> str | None:
    """What the bytes show, else what the spec says. Text in a code page is hardly ever valid UTF-8."""
    with path.open("rb") as file:
        block = file.read(4096)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return name
        even, odd = block[::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 4 and min(even, odd) < len(block) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", block)) > max(1, len(block) / 50):
            raise DataError(
                f"{path}: this is not a text table, a workbook or Parquet. Export it as CSV, xlsx or Parquet."
            )
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        foreign = invalid = 0
        while block:
            text = decoder.decode(block)
            foreign += len(text) - len(text.encode("ascii", "ignore"))
            invalid += text.count("\ufffd")
            block = file.read(2**20)
    if 4 * invalid <= foreign:
        return "utf-8"
    return None if declared is None or codecs.lookup(declared).name.startswith("utf") else declared


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8" else "replace") as file:
        while line := file.readline(limits.MAX_LINE_CHARACTERS + 1):
            if len(line) > limits.MAX_LINE_CHARACTERS:
                limits.check_size(str(path), len(line), limits.MAX_LINE_CHARACTERS, "characters in a line")

            yield line if line.isascii() else line.translate(_STRAY_BYTES)


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(
        map(_spaced, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )


def _spaced(line: str) -> str:
    """A line of a whitespace table. A comment may be the header, unless it holds numbers."""
    line = line.replace("\t", " ").strip()
    if line.startswith(("#", "%")) and cell_type(line.split()[0]) is not CellType.STATUS:
        line = line[1:].lstrip()
        if not line or any(cell_type(word) in VALUES for word in line.split()):
            return "#\n"
    return line + "\n"


def _rows(path: Path, encoding: str, separator: str) -> Iterator[NumberedRow]:
    line = 0

    def counting() -> Iterator[str]:
        nonlocal line
        for line, text in enumerate(_lines(path, encoding), 1):  # noqa: B007
            yield text

    first = 1
    try:
        for cells in _split(counting(), separator):
            if line > first and any(_holds_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            if len(cells) != 1 or not cells[0].startswith(_NOT_ROWS):
                yield first, cells
            first = line + 1
    except csv.Error:
        raise DataError(
            f"{path}: line {first}: a quotation mark is not closed, or a cell runs on for too long. "
            "Close or remove the quotation mark."
        ) from None


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell has swallowed the rows under it, as opposed to being a remark of two lines."""
    for text in cell.split("\n")[1:]:
        parts = text.split(None if separator == " " else separator)
        if len(parts) >= width and 2 * sum(cell_type(part) in VALUES for part in parts) >= len(parts):
            return True
    return False


class _SeparatorScore(NamedTuple):
    """How well a separator splits the first lines."""

    names: int
    """The most wanted names in one row."""
    readable: float
    """The share of the text that comes out as numbers and dates."""
    headed: bool
    """A row of text is as wide as the data."""
    even: bool


def _separator(lines: list[str], wanted: Collection[str], declared: str | None) -> str:
    lines = [line for line in lines if line.strip()]
    if lines and (hint := re.fullmatch(r'"?sep=([^\w"])"?\s*', lines[0], re.I)):
        return hint[1]
    trials = {
        separator: trial
        for separator in dict.fromkeys((declared or "\t", *_SEPARATORS))
        if (trial := _try(lines, separator, wanted))
    }
    most = max((trial.names for trial in trials.values()), default=0)
    trials = {separator: trial for separator, trial in trials.items() if trial.names == most}
    best = max((trial.readable for trial in trials.values()), default=0.0)
    fair = {separator: trial for separator, trial in trials.items() if trial.readable >= 0.7 * best}
    if declared in fair:
        return declared
    return max(fair, key=lambda separator: (fair[separator].headed, fair[separator].even), default=",")


def _try(lines: list[str], separator: str, wanted: Collection[str]) -> _SeparatorScore | None:
    if separator != _ONE_COLUMN and not any(separator in line for line in lines):
        return None
    try:
        rows = [next(_split([line], separator), []) for line in lines]
    except csv.Error:
        return None
    body = rows[(len(rows) + 1) // 3 :][-20:]
    widths = Counter(len(row) for row in body if len(row) > 1 or separator == _ONE_COLUMN)
    if 3 * widths.total() < max(len(body), 1):
        return None
    width = max(widths, key=lambda n: (widths[n], n))
    cells = [cell.strip() for row in body for cell in row[:100]]
    readable = sum(len(cell) for cell in cells if cell_type(cell) is not CellType.TEXT or has_unit(cell))
    wordy = [
        row
        for row in rows
        if width - 1 <= len(row) <= max(widths) + (separator != " ")
        and (len(row) > 1 or (width == 1 and not re.search("[,;\t|]", "".join(row))))
        and 2 * sum(cell_type(cell) is CellType.TEXT for cell in row[:20]) > len(row[:20])
    ]
    return _SeparatorScore(
        names=max((count_names(row, wanted) for row in wordy), default=0),
        readable=readable / max(sum(map(len, cells)), 1),
        headed=bool(wordy),
        even=widths[width] >= 0.8 * len(body),
    )
