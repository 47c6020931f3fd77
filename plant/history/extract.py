"""Take the wanted tags out of a sheet, wide or long."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow.compute as pc

from ...protocol.arrays import Floats, Mask
from ...protocol.data_options import DataOptions
from ...protocol.errors import DataError, suggest
from .looks import Look
from .names import counted, fold, listing, locate, tidy
from .ordering import in_order
from .readings import NumberReader
from .sheet import Cells, Sheet, join_cells
from .streams import Stream
from .time_column import TimeColumns, find_time_columns, read_time

TAG_JOINER = "/"
_VALUE_NAME = re.compile(r"_?(tag_?)?(value|val|reading|wert|messwert|valeur|valor)")
_TAG_NAME = re.compile(
    r"_?(tag|point|item|signal|variable|channel|sensor|field|parameter|metric|)_?(name|id|)"
)
_QUALITY_NAME = re.compile(r"(opc)?_?(quality|status|qualität)_?(code|flag)?")
_BAD_QUALITY = r"(?i)^\s*(bad|uncertain|questionable|invalid|error)"


@dataclass(frozen=True)
class Request:
    names: Sequence[str] | None
    """None asks for every tag that holds numbers."""
    options: DataOptions
    period: float | None = None
    """Microseconds."""
    inputs: Collection[str] = ()

    @property
    def landmarks(self) -> set[str]:
        """The folded names by which a header is known."""
        options = self.options
        names = (*(self.names or ()), *(options.time or ()), *(options.tag or ()), options.value or "")
        return {fold(name) for name in names} - {""}


@dataclass
class Extract:
    """What one file holds of the request: streams, or else runs of consecutive samples."""

    source: str
    names: tuple[str, ...]
    available: Sequence[str]
    """The names to choose from."""
    advice: str = ""
    streams: list[Stream] = field(default_factory=list)
    runs: list[Floats] = field(default_factory=list)


def extract(sheet: Sheet, request: Request) -> Extract:
    found = locate(request.names or (), sheet.names, sheet.source)
    times = find_time_columns(sheet, set(found.values()), request.options)
    free = [i for i in range(len(sheet.names)) if not any(i in columns for columns in times)]
    long = _long_columns(sheet, free, request, found) if times or request.options.tag else None
    if long is None:
        if request.names is None:
            found = _every_column(sheet, free)
        return _wide(sheet, found, times, request)
    if not times:
        raise DataError(f"{sheet.source}: a long table needs a time column. Name it as `time` under [data].")
    return _long(sheet, *long, times[0], request)


def _every_column(sheet: Sheet, free: list[int]) -> dict[str, int]:
    seen = Counter(sheet.names[i] for i in free)
    if twins := [name for name, count in seen.items() if name and count > 1]:
        sheet.note(f"left out {listing(twins)}: several columns have that name.")
    return {sheet.names[i]: i for i in free if sheet.names[i] and seen[sheet.names[i]] == 1}


def _wide(sheet: Sheet, found: dict[str, int], times: list[TimeColumns], request: Request) -> Extract:
    result = Extract(sheet.source, tuple(found), [name for name in sheet.names if name], sheet.advice)
    if not found:
        return result
    groups: dict[TimeColumns, list[str]] = {}
    for name, column in found.items():
        left = [columns for columns in times if columns[0] < column] or times[:1]
        groups.setdefault(left[-1] if left else (), []).append(name)
    if len(times) > 1 and list(groups) != times[:1]:
        sheet.note("there are several time columns; each tag takes the nearest on its left.")
    qualities = {name: column + 1 for name, column in found.items() if _rates(sheet, column + 1, name)}
    clocks = (column for columns in groups for column in columns)
    cells = sheet.fetch(sorted({*found.values(), *qualities.values(), *clocks}))
    numbers = NumberReader(sheet, cells, request.options)
    for columns, names in groups.items():
        values = np.empty((len(cells.lines), len(names)))
        for i, name in enumerate(names):
            values[:, i] = numbers.readings(name, found[name], strict=request.names is not None)
            if name in qualities:
                values[_bad_quality(sheet, cells, qualities[name], ~np.isnan(values[:, i])), i] = np.nan
        if not columns:
            if empty := int(np.count_nonzero(np.isnan(values).all(axis=1))):
                sheet.note(
                    f"kept {counted(empty, 'row')} without any reading in place, as there is no time column."
                )
            result.runs = [run for run in np.split(values, cells.restarts) if len(run)]
            continue
        holds_data = np.count_nonzero(~np.isnan(values), axis=1) > 0
        stamps, valid = read_time(numbers, columns, holds_data, request.options, request.period)
        stream = Stream(sheet.source, tuple(names), values, stamps)
        if valid.any():
            advice = "If each row is one reading, set `tag` and `value` under [data]. "
            result.streams += in_order(
                stream if valid.all() else stream.take(valid), request.options, sheet.notes, advice
            )
    numbers.report()
    return result


def _long_columns(
    sheet: Sheet, free: list[int], request: Request, found: Collection[str]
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
    rest = [i for i in free if i not in tags and not _QUALITY_NAME.fullmatch(fold(sheet.names[i]))]
    numeric = [i for i in rest if sheet.look(i) is Look.NUMBER]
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
        texts = [i for i in rest if i != values[0] and sheet.look(i) is Look.TEXT]
        wanted = {fold(name) for name in request.names or ()}
        tags = (
            [i for i in texts if not wanted.isdisjoint(map(fold, sheet.sample(i)))]
            or [
                i
                for i in rest
                if sheet.names[i] and _TAG_NAME.fullmatch(fold(sheet.names[i])) and i != values[0]
            ]
            or [i for i in texts if named or wanted or len(set(sheet.sample(i))) > 1]
        )[:1]
    return (tags, values[0]) if tags else None


def _long(sheet: Sheet, tags: list[int], value: int, time: TimeColumns, request: Request) -> Extract:
    quality = [
        i for i, name in enumerate(sheet.names) if _QUALITY_NAME.fullmatch(fold(name)) and i not in tags
    ][:1]
    cells = sheet.fetch(sorted({*tags, value, *time, *quality}))
    parts = [pc.utf8_trim_whitespace(cells.text(i)) for i in tags]
    spelled = join_cells(parts, TAG_JOINER).dictionary_encode()
    spellings = [tidy(tag) for tag in spelled.dictionary.to_pylist()]
    # Tags that differ in their spaces alone are one.
    available = list({"".join(tag.split()): tag for tag in spellings if tag.strip(TAG_JOINER)}.values())
    found = _tags_of(available if request.names is None else request.names, spellings)
    others = [
        name
        for i, name in enumerate(sheet.names)
        if i not in (*tags, *quality) and sheet.look(i) is Look.TEXT
    ]
    spread = f"If the tag is spread over {listing(others, 6)} too, list them all as `tag` under [data]. "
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
    bad = _bad_quality(sheet, cells, quality[0], owners < len(found)) if quality else None
    by_owner = np.flatnonzero(valid)[np.argsort(owners[valid], kind="stable")]
    bounds = np.searchsorted(owners[by_owner], np.arange(len(found) + 1))
    for name, start, stop in zip(found, bounds[:-1], bounds[1:], strict=True):
        if len(rows := by_owner[start:stop]):
            readings = numbers.readings(name, value, rows, strict=request.names is not None)
            if bad is not None:
                readings[bad[rows]] = np.nan
            stream = Stream(f"{sheet.source}, tag {name!r}", (name,), readings[:, None], stamps.take(rows))
            ordered = in_order(stream, request.options, sheet.notes, spread if others else "")
            result.streams += [replace(part, source=sheet.source) for part in ordered]
    numbers.report()
    return result


def _tags_of(wanted: Sequence[str], spellings: Sequence[str]) -> dict[str, list[int]]:
    """Which spellings belong to each wanted name: its own, or else any that differ in case and spaces."""
    exact, alike = defaultdict(list), defaultdict(list)
    for code, spelling in enumerate(spellings):
        exact[spelling].append(code)
        alike[fold(spelling)].append(code)
    rivals = Counter(map(fold, wanted))
    matches = {name: alike[fold(name)] if rivals[fold(name)] == 1 else exact[tidy(name)] for name in wanted}
    return {name: codes for name, codes in matches.items() if codes}


def _rates(sheet: Sheet, column: int, tag: str) -> bool:
    """Whether a column gives a tag's quality, as "TI1 Status" or a plain "Quality" does."""
    if column >= len(sheet.names):
        return False
    rest = fold(sheet.names[column]).removeprefix(fold(tag)).strip("_.-:/()[]")
    return bool(_QUALITY_NAME.fullmatch(rest)) and sheet.look(column) is not Look.NUMBER


def _bad_quality(sheet: Sheet, cells: Cells, column: int, used: Mask) -> Mask:
    if sheet.look(column) is Look.NUMBER:
        if len(pc.unique(cells.columns[column])) > 1:
            sheet.note(
                f"the numeric codes of {sheet.names[column]!r} differ between historians, and were not used."
            )
        return np.zeros_like(used)
    bad: Mask = np.asarray(pc.match_substring_regex(cells.text(column), _BAD_QUALITY)) & used
    if bad.any():
        sheet.note(
            f"set aside {counted(int(bad.sum()), 'cell')} that {sheet.names[column]!r} marks as not good."
        )
    return bad
