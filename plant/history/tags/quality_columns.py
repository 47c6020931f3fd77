"""Find the columns that rate readings, and which readings each rates."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from ....protocol.errors import suggest
from ....protocol.spec.data_options import DataOptions
from ..cells.cell_types import CellType, cell_type
from ..cells.modes import are_modes
from ..cells.names import locate, words
from ..cells.sheet import Sheet

QUALITY_WORDS = {
    *("quality", "qual", "qualität", "qualitaet", "güte", "qualité", "qualite", "qualità", "calidad"),
    *("qualidade", "kwaliteit", "kvalitet", "jakość", "качество", "品質", "品质"),
}
GOOD_IF_TRUE = {"good", "ok", "valid", "validity", "gültig", "gültigkeit", "valide", "validité", "validez"}
BAD_IF_TRUE = {"bad", "invalid", "questionable", "uncertain", "suspect", "ungültig", "error", "err"}
_STATUS_WORDS = {
    "status",
    "sts",
    "integrity",
    "statut",
    "estado",
    "stato",
    "статус",
    "状态",
    "flag",
    "flags",
    "qc",
    "qf",
    "qa",
}
_VAGUE_WORDS = {"q", "state", "zustand", "état", "error", "err"}
"""These also name process values."""
_RATING_WORDS = QUALITY_WORDS | GOOD_IF_TRUE | BAD_IF_TRUE | _STATUS_WORDS | _VAGUE_WORDS
_FILLER_WORDS = {
    *("data", "daten", "opc", "ua", "da", "is", "code", "id", "text", "string", "detail", "tag", "var"),
    *("value", "val", "wert", "pv", "signal", "sample", "point", "reading", "record", "row"),
}
_RUN_TOGETHER = re.compile(
    "({0})*({1})({0}|{1})*".format("|".join(sorted(_FILLER_WORDS)), "|".join(sorted(_RATING_WORDS)))
)
_MOST_CODES = 20


class Rating(NamedTuple):
    column: int
    words: frozenset[str]
    """Those of its name that say what it tells."""
    sure: bool
    """False where the column may as well describe the plant or its product."""


def long_ratings(sheet: Sheet, free: Sequence[int], options: DataOptions) -> list[Rating]:
    """Each rates the reading in its row."""
    if (declared := _declared(sheet, options)) is not None:
        return [Rating(i, _split(sheet.names[i])[0], True) for i in declared]
    ratings = []
    for i in free:
        (said, stem), cells = _split(sheet.names[i]), sheet.sample(i)
        if (said and _holds_codes(sheet, i)) or _says_good(cells) or _says_192(cells):
            # "Alarm status" is about the plant.
            ratings.append(
                Rating(i, said, not (said and stem.strip("q")) or not said.isdisjoint(QUALITY_WORDS))
            )
    # Wonderware writes codes of its own beside those of OPC, which say the same.
    opc = [rating for rating in ratings if _says_192(sheet.sample(rating.column))]
    return [
        r._replace(sure=r in opc) if opc and sheet.column_type(r.column) is CellType.NUMBER else r
        for r in ratings
    ]


def wide_ratings(
    sheet: Sheet, free: Sequence[int], tags: Mapping[str, int], taken: Collection[int], options: DataOptions
) -> dict[Rating, list[str]]:
    """The tags that each column rates. The spec has another use for the columns in `taken`.

    A column rates the tag that it names. One that names none rates the tag on its left, or the whole row if
    it is the only one.
    """
    declared = _declared(sheet, options)
    said = {i: _split(f"{sheet.names[i]} {''.join(sheet.units[i : i + 1])}")[0] for i in free}
    stem = {i: _split(sheet.names[i])[1] for i in free}
    candidates = (
        [i for i in free if i not in taken] if declared is None else [i for i in declared if i in said]
    )
    named = _tags_named(sheet, candidates, said, stem, declared is not None)
    names = {column: name for name, column in tags.items() if column not in named}
    repeated = len(named) > 1 and not all(stem[i] for i in named)
    ratings = {}
    for i, own in named.items():
        lone = len(named) == 1 and (declared is not None or not (said[i] and stem[i].strip("q")))
        sure = declared is not None or bool((own or repeated) and not (said[i] and said[i] <= _VAGUE_WORDS))
        rated = own or (list(names) if lone else [i - 1])
        ratings[Rating(i, said[i], sure)] = [names[j] for j in rated if j in names]
    return ratings


def _tags_named(
    sheet: Sheet,
    candidates: Sequence[int],
    said: Mapping[int, frozenset[str]],
    stem: Mapping[int, str],
    declared: bool,
) -> dict[int, list[int]]:
    """The candidates that are qualities, each with the columns that its name points to."""
    namesakes: dict[str, list[int]] = {}
    for i in (i for i in stem if stem[i] and said[i] <= _VAGUE_WORDS):
        namesakes.setdefault(stem[i], []).append(i)
    named, unclear = {}, []
    for i in candidates:
        vague = said[i] <= _VAGUE_WORDS
        own = [] if vague and stem[i] == "q" else [j for j in namesakes.get(stem[i], ()) if j != i]
        if declared or (sheet.column_type(i) is CellType.TEXT and _says_good(sheet.sample(i))):
            named[i] = own
        elif said[i] and _holds_codes(sheet, i):
            if own or not (vague or stem[i].strip("0123456789")):
                named[i] = own
            elif not vague:
                unclear.append(i)
        elif _says_192(sheet.sample(i)[:10]) and _holds_codes(sheet, i):
            if stem.get(i - 1) and stem[i].startswith(stem[i - 1]):
                named[i] = [i - 1]
            else:
                unclear.append(i)
    sheet.note_unused(unclear, "the quality of readings", "quality")
    return named


def _declared(sheet: Sheet, options: DataOptions) -> list[int] | None:
    """None where the spec names no column of this file."""
    if not options.quality:
        return None if options.quality is None else []
    found = locate(options.quality, sheet.names, sheet.source)
    for name in options.quality:
        if name not in found:
            sheet.note(f"there is no quality column {name!r}. {suggest(name, sheet.names)}")
    return list(found.values()) or None


def _split(name: str) -> tuple[frozenset[str], str]:
    """The words of a name that speak of quality, and the rest without a unit in brackets."""
    said, rest = set(), []
    for word in words(name):
        if match := _RUN_TOGETHER.fullmatch(word):
            said.add(match[2])
    for word in words(re.sub(r"(?<=.)(\[.*\]|\(.*\))\s*$", "", name)):
        if word not in _FILLER_WORDS and not _RUN_TOGETHER.fullmatch(word):
            rest.append(word)
    if said & GOOD_IF_TRUE and (negations := {"not", "non", "nicht"}.intersection(rest)):
        said, rest = {"bad"}, [word for word in rest if word not in negations]
    # The Q of a heat flow Q1 is part of its name.
    if "q" in said and (len(said) > 1 or re.search(r"(?i)q\d", name)):
        said.remove("q")
        rest = [w for w in words(name) if w == "q" or w in rest]
    return frozenset(said), "".join(rest) or ("q" if said == {"q"} else "")


def _holds_codes(sheet: Sheet, column: int) -> bool:
    """As opposed to measurements, times, or the modes of a machine."""
    cells = {cell.strip() for cell in sheet.sample(column)} - {""}
    numbers = [cell for cell in cells if cell_type(cell) is CellType.NUMBER]
    return (
        len(cells) <= _MOST_CODES
        and sheet.column_type(column) not in (CellType.DATE, CellType.CLOCK)
        and all(re.fullmatch(r"[-+]?\d+([.,]0*)?", number) for number in numbers)
        and not sheet.has_units(column)
        and not are_modes(cells)
    )


def _says_good(cells: Sequence[str]) -> bool:
    texts = {cell.strip().casefold() for cell in cells}
    return not texts.isdisjoint(("good", "gut", "valid")) or {"ok", "bad"} <= texts


def _says_192(cells: Sequence[str]) -> bool:
    """OPC's code for good, among its other codes, which are multiples of 4 below 96."""
    others = [cell.strip() for cell in cells if cell.strip() != "192"]
    return 2 * len(others) < len(cells) and set(others) <= {"", *map(str, range(0, 96, 4))}
