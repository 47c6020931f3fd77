"""Units that are written into the cells, or into a column beside them."""

import re
import unicodedata
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from ....protocol.errors import DataError
from .cell_types import CellType, cell_type
from .names import listing

_NUMBER = r"[-+−]?(?:[0-9][0-9.,'’ \xa0]*[0-9]|[0-9])?[.,]?[0-9](?:[eE][-+]?[0-9]+)?|[-+−]?[0-9][.,][0-9]+"
_SIGNS = "a-wyzA-Z°º℃℉%‰µμΩ€$£а-яА-Я"
_UNIT = rf"(?:1/|/)?[{_SIGNS}][{_SIGNS}x0-9²³⁻¹/^*·.()_-]{{0,15}}(?: [a-zA-Z(][a-zA-Z0-9)]{{0,3}})?"
_QUANTITY = rf"^(?P<currency>[$€£]?)(?P<number>{_NUMBER})[ \xa0{chr(0x202F)}]*(?P<unit>{_UNIT})?$"


def has_unit(cell: str) -> bool:
    """Whether a cell is a number with a unit, such as "12.5 kW"."""
    match = re.match(_QUANTITY, cell.strip()) if len(cell) < 64 else None
    return match is not None and bool(match["currency"] or match["unit"]) and cell_type(cell) is CellType.TEXT


def split_units(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The numbers and the units, as text. Both are empty where a cell is no quantity."""
    parts = pc.extract_regex(pc.utf8_trim_whitespace(cells), _QUANTITY)
    currency, numbers, units = (pc.fill_null(pc.struct_field(parts, i), "") for i in range(3))
    spelled = pc.if_else(pc.equal(currency, ""), units, currency).dictionary_encode()
    plain = [_plain(unit) for unit in spelled.dictionary.to_pylist()]
    return numbers, pa.array(plain, pa.large_string()).take(spelled.indices)


def check_one_unit(place: str, tag: str, units: Iterable[str]) -> None:
    if len(distinct := [unit for unit in dict.fromkeys(map(_plain, units)) if unit]) > 1:
        raise DataError(
            f"{place}: {tag!r} comes in several units ({listing(distinct)}). Export it in one unit, "
            "the same as in the history."
        )


def _plain(unit: str) -> str:
    """Letter case is kept, as mW is not MW. Status text is no unit."""
    if unit != "%" and cell_type(unit) is CellType.STATUS:
        return ""
    return re.sub(r"[\s^]", "", unicodedata.normalize("NFKC", unit.replace("º", "°"))).replace("deg", "°")
