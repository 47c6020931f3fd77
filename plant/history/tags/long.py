"""Long tables, in which a row is one reading of one tag."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from ....protocol.errors import DataError, suggest
from ..cells.cell_types import CellType, speaks_of_time
from ..cells.modes import are_modes
from ..cells.names import fold, listing, locate, tidy
from ..cells.numbers import NumberReader
from ..cells.sheet import Sheet, as_text, join_cells
from ..cells.units import check_one_unit
from ..time.ordering import in_order
from ..time.streams import TimeSeries
from ..time.time_column import TimeColumns
from ..time.times import read_time
from .quality import not_good
from .quality_columns import long_ratings
from .request import Extract, TagRequest

TAG_JOINER = "/"
_VALUE_NAME = re.compile(r"_?((tag|var)_?)?(value|val|reading|wert|messwert|valeur|valor|valore|waarde)")
_TAG_NAME = re.compile(
    r"_?(tag|point|item|signal|variable|var|channel|sensor|field|parameter|metric|)_?(name|id|)"
)
_UNIT_NAME = re.compile(r"(eng(ineering)?_?)?units?|uom|einheit|unité|unidad")
_PANEL_EVENT = re.compile(r"\$RT_\w+\$")
"""An HMI panel logs its own starts and stops as tags, such as $RT_OFF$."""


def long_columns(
    sheet: Sheet, free: list[int], request: TagRequest, found: Collection[str]
) -> tuple[list[int], int] | None:
    """The columns of the tag and of the value, if the table is long."""
    options = request.options
    declared = locate([*(options.tag or ()), *filter(None, [options.value])], sheet.names, sheet.source)
    tags = [declared[name] for name in options.tag or () if name in declared]
    if found and (not tags or len(tags) < len(options.tag or ())):
        return None
    if 0 < len(tags) < len(options.tag or ()):
        absent = next(name for name in options.tag or () if name not in declared)
        raise DataError(f"{sheet.source}: there is no tag column {absent!r}. {suggest(absent, sheet.names)}")
    unnamed = [i for i in free if not _VALUE_NAME.fullmatch(fold(sheet.names[i]))]
    qualities = {rating.column for rating in long_ratings(sheet, unnamed, replace(options, quality=None))}
    rest = [
        i
        for i in free
        if i not in tags and i not in qualities and sheet.names[i] not in (options.quality or ())
    ]
    numeric = [i for i in rest if sheet.column_type(i) is CellType.NUMBER]
    numeric = numeric or [i for i in rest if sheet.has_units(i)]
    named = [i for i in rest if _VALUE_NAME.fullmatch(fold(sheet.names[i]))]
    values = [declared[options.value]] if options.value in declared else named or numeric
    if tags and len(values) != 1:
        hint = suggest(options.value or "value", (sheet.names[i] for i in rest))
        raise DataError(
            f"{sheet.source}: it is unclear which column holds the readings. Set `value` under [data]. {hint}"
        )
    if len(values) != 1:
        return None
    if not tags:
        texts = [i for i in rest if i != values[0] and sheet.column_type(i) is CellType.TEXT]
        wanted = {fold(name) for name in request.names or ()}
        tags = (
            [i for i in texts if not wanted.isdisjoint(map(fold, sheet.sample(i)))]
            or [
                i
                for i in rest
                if sheet.names[i] and _TAG_NAME.fullmatch(fold(sheet.names[i])) and i != values[0]
            ]
            or [
                i
                for i in texts
                if (named or wanted or len(set(sheet.sample(i))) > 1)
                and not (sheet.has_units(i) or are_modes(sheet.sample(i)))
                and (named or _takes_turns(sheet, i, free))
            ]
        )[:1]
    return (tags, values[0]) if tags else None


def _takes_turns(sheet: Sheet, column: int, free: list[int]) -> bool:
    """Whether text may be a tag. A mode is not, and there the time moves on with every row."""
    stamps = list(zip(*(sheet.sample(i) for i in range(len(sheet.names)) if i not in free), strict=False))
    cells = sheet.sample(column)
    return (
        len(set(stamps)) < len(stamps)
        or len(set(cells)) == 1
        or 3 * sum(map(str.__ne__, cells, cells[1:])) > len(cells)
    )


def read_long(
    sheet: Sheet, tags: list[int], value: int, free: list[int], time: TimeColumns, request: TagRequest
) -> Extract:
    rest = [i for i in free if i != value and i not in tags]
    ratings = long_ratings(sheet, rest, request.options)
    quality = [rating.column for rating in ratings]
    units = [i for i in rest if _UNIT_NAME.fullmatch(fold(sheet.names[i]))][:1]
    spare = [i for i in rest if i not in (*quality, *units) and not speaks_of_time(sheet.names[i])]
    spare = [i for i in spare if request.options.quality is None and len(set(sheet.sample(i))) <= 20]
    cells = sheet.fetch(sorted({*tags, value, *time, *quality, *units, *spare}))
    parts = [pc.utf8_trim_whitespace(cells.text(i)) for i in tags]
    spelled = join_cells(parts, TAG_JOINER).dictionary_encode()
    spellings = [tidy(tag) for tag in spelled.dictionary.to_pylist()]
    # Tags that differ in their spaces alone are one.
    available = list({"".join(tag.split()): tag for tag in spellings if tag.strip(TAG_JOINER)}.values())
    available = [tag for tag in available if not _PANEL_EVENT.fullmatch(tag)]
    found = _tags_of(available if request.names is None else request.names, spellings)
    others = [
        name
        for i, name in enumerate(sheet.names)
        if i not in (*tags, *quality) and sheet.column_type(i) is CellType.TEXT
    ]
    spread = f"If the tag is spread over {listing(others, 6)} too, list them all as `tag` under [data]. "
    telling = [i for i in rest if sheet.names[i] in others and i not in units]
    if telling:
        example = json.dumps([sheet.names[i] for i in sorted([*tags, *telling])], ensure_ascii=False)
        spread = f"{spread[:-2]}, such as tag = {example}. "
    advice = (
        f" Tags were taken from {listing(sheet.names[i] for i in tags)}. {spread if others else ''}".rstrip()
    )
    if request.names is None and request.options.tag is None:
        sheet.note(
            f"read as a long table: {sheet.names[tags[0]]!r} holds the tag, {sheet.names[value]!r} its value."
        )
    result = Extract(
        sheet.source, tuple(found), [*available, *filter(None, sheet.names)], sheet.advice + advice
    )
    if not found:
        return result
    owner = np.full(len(spellings), len(found))
    for i, codes in enumerate(found.values()):
        owner[codes] = i
    owners = owner[spelled.indices.to_numpy()]
    numbers = NumberReader(sheet, cells, request.options)
    stamps, valid = read_time(numbers, time, owners < len(found), request.options, request.period)
    bad = np.zeros(len(owners), bool)
    for rating in ratings:
        bad |= not_good(sheet, cells, rating, owners < len(found), set(), request.options)
    varying: set[int] = set()
    by_owner = np.flatnonzero(valid)[np.argsort(owners[valid], kind="stable")]
    bounds = np.searchsorted(owners[by_owner], np.arange(len(found) + 1))
    for name, start, stop in zip(found, bounds[:-1], bounds[1:], strict=True):
        if len(rows := by_owner[start:stop]):
            readings = numbers.readings(name, value, rows, strict=request.names is not None)
            readings[bad[rows]] = np.nan
            stream = TimeSeries(
                f"{sheet.source}, tag {name!r}", (name,), readings[:, None], stamps.take(rows)
            )
            ordered = in_order(stream, request.options, sheet.notes, spread if others else "")
            result.streams += [replace(part, source=sheet.source) for part in ordered]
            varying |= {i for i in spare if len(pc.unique(cells.columns[i].take(rows))) > 1}
            for column in units:
                own = pc.unique(cells.columns[column].take(rows[~np.isnan(readings)])).to_pylist()
                check_one_unit(sheet.source, name, map(as_text, own))
    sheet.note_unused(sorted(varying), "the quality of readings", "quality")
    numbers.report()
    return replace(result, units=numbers.units, words=numbers.words)


def _tags_of(wanted: Sequence[str], spellings: Sequence[str]) -> dict[str, list[int]]:
    """Which spellings belong to each wanted name: its own, or else any that differ in case and spaces."""
    exact, alike = defaultdict(list), defaultdict(list)
    for code, spelling in enumerate(spellings):
        exact[spelling].append(code)
        alike[fold(spelling)].append(code)
    rivals = Counter(map(fold, wanted))
    matches = {name: alike[fold(name)] if rivals[fold(name)] == 1 else exact[tidy(name)] for name in wanted}
    return {name: codes for name, codes in matches.items() if codes}
