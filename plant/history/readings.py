"""Cells as numbers: decimal marks, groups of thousands, status text and sentinels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...protocol.arrays import Floats, Ints, Mask
from ...protocol.data_options import DataOptions
from ...protocol.errors import DataError
from .looks import SWITCH_POSITIONS, Look, look
from .names import counted, fold, listing
from .sheet import Cells, Sheet

_EXPONENT = r"([eE][-+]?\d+)?"
_WITH = {
    ".": rf"^[-+]?((\d+|[1-9]\d{{0,2}}(,\d{{3}})+)(\.\d*)?|\.\d+){_EXPONENT}$",
    ",": rf"^[-+]?((\d+|[1-9]\d{{0,2}}(\.\d{{3}})+)(,\d*)?|,\d+){_EXPONENT}$",
}
"""The numbers that can be written with each decimal mark. 1,234 and 1.234 fit both."""


class NumberReader:
    """Converts columns of one sheet, and keeps count of the cells that it sets aside."""

    def __init__(self, sheet: Sheet, cells: Cells, options: DataOptions) -> None:
        self.sheet, self.cells, self.declared = sheet, cells, options.decimal
        texts = [mark for mark in options.missing if isinstance(mark, str)]
        self.missing_texts = set(map(fold, texts))
        self.sentinels = [float(mark) for mark in options.missing if not isinstance(mark, str)]
        self.sentinels += [float(t.replace(",", ".")) for t in texts if re.fullmatch(r"-?\d+([.,]\d+)?", t)]
        self.texts: Counter[str] = Counter()
        self.text_columns: list[str] = []
        self.sentinel_cells: Counter[str] = Counter()
        self._file_marks: set[str] | None = None

    def plain(self, column: int) -> Floats:
        """A column's numbers, NaN for anything else, with nothing counted."""
        return self._convert(column, self.cells.columns[column], self.cells.lines)[0]

    def readings(self, name: str, column: int, rows: Ints | None = None, strict: bool = True) -> Floats:
        """The readings of one tag. If `strict`, a tag that holds only unknown text is refused."""
        cells, lines = self.cells.columns[column], self.cells.lines
        if rows is not None:
            cells, lines = cells.take(rows), lines[rows]
        values, is_text = self._convert(column, cells, lines)
        if is_text.any():
            found = pc.value_counts(pc.utf8_trim_whitespace(cells.filter(is_text).cast(pa.large_string())))
            texts = dict(zip(*(part.to_pylist() for part in found.flatten()), strict=True))
            if np.isin(values[~np.isnan(values)], (0, 1)).all():
                self._switch_positions(name, cells, values, texts)
            if texts and np.isnan(values).all():
                if not strict:
                    return values
                self._refuse_unknown(name, column, cells, lines, texts)
            if texts:
                self.texts.update(texts)
                self.text_columns.append(name)
        for sentinel in self.sentinels:
            # The tolerance admits a sentinel that was stored in single precision.
            hit = np.isclose(values, sentinel, rtol=1e-7, atol=0)
            if hit.any():
                self.sentinel_cells[name] += int(hit.sum())
                values[hit] = np.nan
        return values

    def report(self) -> None:
        if self.texts:
            common = [text for text, _ in self.texts.most_common()]
            self.sheet.note(
                f"set aside {counted(self.texts.total(), 'cell')} with text for a number "
                f"({listing(common, 3)}), in {listing(self.text_columns)}."
            )
        if self.sentinel_cells:
            self.sheet.note(
                f"set aside {counted(self.sentinel_cells.total(), 'cell')} with a value declared missing, "
                f"in {listing(self.sentinel_cells)}."
            )

    def _switch_positions(self, name: str, cells: pa.Array, values: Floats, texts: dict[str, int]) -> None:
        """On and Off are 1 and 0, but only in a tag that has no other numbers."""
        words = [
            text for text in texts if fold(text) in SWITCH_POSITIONS and fold(text) not in self.missing_texts
        ]
        for word in words:
            values[_mask(pc.equal(pc.utf8_trim_whitespace(cells), word))] = SWITCH_POSITIONS[fold(word)]
            del texts[word]
        if words:
            pairs = ", ".join(f"{word!r} as {SWITCH_POSITIONS[fold(word)]:.0f}" for word in words)
            self.sheet.note(f"in {name!r}, read {pairs}.")

    def _refuse_unknown(
        self, name: str, column: int, cells: pa.Array, lines: Ints, texts: Iterable[str]
    ) -> None:
        for text in texts:
            if look(text) is not Look.STATUS and fold(text) not in self.missing_texts:
                row = pc.index(pc.utf8_trim_whitespace(cells), text).as_py()
                raise DataError(
                    f"{self.sheet.place(lines[row], column)}: {text[:60]!r} is not a number, and "
                    f"{name!r} has "
                    "none at all. Export plain numbers, or list this text as `missing` under [data]."
                )

    def _convert(self, column: int, cells: pa.Array, lines: Ints) -> tuple[Floats, Mask]:
        """The finite numbers, and which of the other cells are not blank."""
        if pa.types.is_floating(cells.type):
            values = np.array(cells.to_numpy(zero_copy_only=False), np.float64)
            filled = ~np.isnan(values)
        else:
            cells = pc.utf8_trim_whitespace(cells)
            filled = _mask(pc.not_equal(cells, ""))
            ordinary = _ordinary(cells, filled)
            values = self._spelled(column, cells, filled, lines) if ordinary is None else ordinary
        values[np.isinf(values)] = np.nan
        return values, filled & np.isnan(values)

    def _spelled(self, column: int, cells: pa.Array, filled: Mask, lines: Ints) -> Floats:
        point, comma = _fits(cells)
        if (odd := filled & ~point & ~comma).any():
            spellings = cells.filter(odd).dictionary_encode()
            respelled = pa.array(map(_respell, spellings.dictionary.to_pylist()), cells.type)
            cells = pc.replace_with_mask(cells, pa.array(odd), respelled.take(spellings.indices))
            point[odd], comma[odd] = _fits(cells.filter(odd))
        unclear = point & comma & _mask(pc.match_substring_regex(cells, "[.,]"))
        if unclear.any():
            shown = _marks(point, comma)
            for symbol in ".,":
                if len(rows := np.flatnonzero(unclear & _mask(pc.match_substring(cells, symbol)))):
                    place = self.sheet.place(lines[rows[0]], column)
                    point[rows] = self._mark(shown, cells[rows[0]].as_py(), place) == "."
        digits = pc.if_else(
            point,
            pc.replace_substring(cells, ",", ""),
            pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", "."),
        )
        return _floats(digits, point | comma)

    def _mark(self, shown: set[str], cell: str, place: str) -> str:
        """The decimal mark for a cell such as 1.234, given the marks that its column plainly uses."""
        if len(shown) == 1:
            return next(iter(shown))
        separator = self.sheet.separator
        if self._file_marks is None:
            sample = [
                cell.strip() for i in range(min(len(self.sheet.names), 200)) for cell in self.sheet.sample(i)
            ]
            self._file_marks = _marks(*_fits(pa.array(sample, pa.large_string())))
        marks = shown or self._file_marks
        if "." in cell and separator in (",", None) and "," not in marks:
            return "."
        if not marks and not self.declared and "," in cell and separator == ";":
            self.sheet.note("took the comma for the decimal mark, as is usual with semicolons.")
            return ","
        if mark := (next(iter(marks)) if len(marks) == 1 else self.declared):
            if mark not in cell:
                self.sheet.notes.append(
                    f"{place}: took {cell} for thousands, as the decimal mark is {mark!r}."
                )
            return mark
        if "." in cell and separator != ";" and not shown:
            return "."
        raise DataError(
            f"{place}: {cell} may be a decimal fraction or a number of thousands. "
            'Set decimal = "." or decimal = "," under [data].'
        )


def _ordinary(cells: pa.Array, filled: Mask) -> Floats | None:
    """The numbers, if all are plain and the first of them leave no doubt that the point is decimal."""
    try:
        values = _floats(cells, filled)
    except pa.ArrowInvalid:
        return None
    pointed = cells.filter(pc.match_substring(cells, "."))
    return values if not len(pointed) or "." in _marks(*_fits(pointed[:200])) else None


def _respell(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").removeprefix("'")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)
    text = re.sub(r"(?<=[\d.])[dD](?=[-+]\d+$)", "e", text)
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", text)


def _fits(cells: pa.Array) -> Sequence[Mask]:
    return [_mask(pc.match_substring_regex(cells, _WITH[mark])) for mark in ".,"]


def _marks(point: Mask, comma: Mask) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _floats(cells: pa.Array, valid: Mask) -> Floats:
    values = np.full(len(cells), np.nan)
    values[valid] = cells.filter(valid).cast(pa.float64()).to_numpy()
    return values


def _mask(flags: pa.Array) -> Mask:
    return np.array(flags.to_numpy(zero_copy_only=False), np.bool_)
