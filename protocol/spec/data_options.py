"""The spec's [data] table: how to read the history files. docs/data.md describes every key."""

import codecs
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import timedelta, timezone, tzinfo
from typing import Any, Literal, cast, get_args
from zoneinfo import ZoneInfo, available_timezones

from ..errors import SpecError, suggest
from .section import Section, keys_of

TIME_UNITS = ("ms", "s", "min", "h", "d", "sample", "excel")
Keep = Literal["first", "last"]
LAB_STAMPS = ("drawn", "arrival")


@dataclass(frozen=True)
class DataOptions:
    """How a history file is written. Where an option is None, the reader works it out from the file."""

    encoding: str | None = None
    separator: str | None = None
    """One character; a space stands for any run of spaces and tabs."""
    decimal: str | None = None
    header: int | None = None
    """The line of the column names, counted from 1; 0 where there is none."""
    sheet: str | None = None
    transposed: bool | None = None
    tag: tuple[str, ...] | None = None
    value: str | None = None
    missing: tuple[float | str, ...] = ()
    time: tuple[str, ...] | None = None
    """One column, or a date and a time of day; empty where rows are consecutive samples."""
    time_format: str | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    repeated: Keep | None = None
    year: int | None = None
    """The year of the first date, for dates that are written without one."""
    quality: tuple[str, ...] | None = None
    """The columns that rate readings; empty where none does."""
    good: tuple[float | str, ...] = ()
    """The codes of good readings in those columns."""
    modes: Mapping[str, Mapping[str, float]] = field(default_factory=dict, hash=False)
    """For each tag that holds words, the number of each word."""
    lab_stamps: str = "drawn"
    """Whether a lab result stands at the time when its sample was drawn, or when it became known."""


def parse_data_options(spec: Section) -> DataOptions:
    data = spec.section("data", keys_of(DataOptions))
    options = DataOptions(
        encoding=_encoding(data),
        separator=_separator(data),
        decimal=data.text("decimal", (".", ",")),
        header=_header(data),
        sheet=data.text("sheet"),
        transposed=data.flag("transposed"),
        tag=_columns(data, "tag") or None,
        value=data.text("value"),
        missing=_missing(data),
        time=() if data.raw.get("time") is False else _columns(data, "time"),
        time_format=data.text("time_format"),
        time_unit=data.text("time_unit", TIME_UNITS),
        day_first=data.flag("day_first"),
        timezone=data.text("timezone"),
        repeated=cast(Keep | None, data.text("repeated", get_args(Keep))),
        year=data.integer("year", 1900, 2200),
        quality=() if data.raw.get("quality") is False else _columns(data, "quality"),
        good=_good(data),
        modes=_modes(data),
        lab_stamps=data.text("lab_stamps", LAB_STAMPS) or DataOptions.lab_stamps,
    )
    if len(options.time or ()) > 2:
        data.fail("time", "give one column, or two: the date and the time of day.")
    if options.time_format is not None and "%" not in options.time_format:
        data.fail("time_format", 'expected a strptime pattern, such as "%d/%m/%Y %H:%M".')
    if options.timezone is not None:
        try:
            zone_named(options.timezone)
        except (KeyError, ValueError, OSError):
            hint = suggest(options.timezone, sorted(available_timezones()))
            data.fail("timezone", f'{options.timezone!r} is not a zone or an offset such as "+01:00". {hint}')
    return options


def data_keys(settings: Iterable[str], flag: str = "--data") -> dict[str, Any]:
    """Keys of a [data] table from KEY=VALUE arguments. A value is TOML, or else plain text."""
    keys: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise SpecError(f"{flag} {setting}: expected KEY=VALUE, such as day_first=true.")
        try:
            keys[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            keys[key.strip()] = text
    return keys


def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as "+01:00"."""
    if match := re.fullmatch(r"(?:UTC)?([+-])(\d\d?)(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset)
    return ZoneInfo(name)


def _encoding(data: Section) -> str | None:
    name = data.text("encoding")
    try:
        if name is not None:
            "".encode(name)
            codecs.getincrementaldecoder(name)("replace").decode(b"\xe4")
    except (LookupError, ValueError):
        data.fail("encoding", f'{name!r} is not a text encoding. Examples: "cp1252", "cp1251", "shift_jis".')
    return name


def _separator(data: Section) -> str | None:
    text = data.text("separator")
    if text is None:
        return None
    separator = {"tab": "\t", "\\t": "\t", "whitespace": " "}.get(text, text)
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n\0':
        data.fail("separator", f'expected one character such as ";", "tab" or "whitespace", found {text!r}.')
    return separator


def _header(data: Section) -> int | None:
    value = data.raw.get("header")
    return int(value) if isinstance(value, bool) else data.integer("header", 1, 10_000)


def _columns(data: Section, key: str) -> tuple[str, ...] | None:
    value = data.raw.get(key)
    return (value,) if isinstance(value, str) else data.names(key)


def _missing(data: Section) -> tuple[float | str, ...]:
    marks = data.one_or_more("missing")
    for mark in marks:
        if isinstance(mark, bool) or not isinstance(mark, str | int | float) or mark != mark:
            data.fail("missing", f'expected numbers or texts, such as [-9999, "Off"], found {mark!r}.')
        if isinstance(mark, int) and abs(mark) > 1e308:
            data.fail("missing", "the number is too large.")
    return tuple(marks)


def _good(data: Section) -> tuple[float | str, ...]:
    codes = data.one_or_more("good")
    for code in codes:
        if not isinstance(code, str | int | float) or code != code:
            data.fail("good", f'expected numbers or texts, such as [0, "A"], found {code!r}.')
    return tuple(str(code) if isinstance(code, bool) else code for code in codes)


def _modes(data: Section) -> dict[str, dict[str, float]]:
    tags, modes = data.section("modes"), {}
    for tag, value in tags.raw.items():
        if not isinstance(value, Mapping) or not value:
            tags.fail(
                tag, "expected a tag's words, such as modes = { Pump = { Off = 0, Low = 1, High = 2 } }."
            )
        words = tags.section(tag)
        modes[tag] = {word: number for word in value if (number := words.number(word)) is not None}
    return modes
