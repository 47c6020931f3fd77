"""Parse dates and times of day, in any common spelling, into time stamps."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ....protocol.arrays import Floats, Ints, Mask
from ....protocol.errors import DataError
from ....protocol.spec.data_options import DataOptions
from ..cells.cell_types import MONTHS
from .stamps import DAY, HOUR, MINUTE, SECOND, Stamps, TimeKind
from .years import LEAP_YEAR, in_years

Place = Callable[[int], str]
"""Names the place of a row in a message."""

_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:^|T|[ _:,]+)"
    r"(?P<hour>\d+):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>[a-z]{0,5} ?(?:[-+]\d\d?(?::?\d\d)?)?|[a-z_]+/[\w/+-]+|[a-z. ]+ time))?$"
)
_RESPELLINGS = (
    (r"[\pZ]{2,}|[^\PZ ]", " "),
    (r"^(\d{8})[T _](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4"),
    (
        r"^([^:]*[\d.][T _]|\d{4}-\d\d-\d\d-)(\d\d?)[.-](\d\d)[.-](\d\d)((?:[.,]\d+)?(?:[ Z+].*)?)$",
        r"\1 \2:\3:\4\5",
    ),
    (r"^([^:]*[-/.]\d+\.?[T _])(\d\d?)[.h](\d\d)( ?[a-zA-Z]*)$", r"\1\2:\3\4"),
    # The name of a zone adds nothing to its offset.
    (r"(:\d\d.*?(?:[-+]\d\d:?\d\d|Z))(?: ?[(\[].*[)\]]| [A-Za-z][\w/]*)$", r"\1"),
    (r"(:\d\d[^(\[]*?) ?[(\[](.*)[)\]]$", r"\1 \2"),
    # C and Java write the year last, and some loggers the time first.
    (r"^(.*[a-zA-Z].*?) (\d\d?:\d\d.*) (\d{4})$", r"\1 \3 \2"),
    (r"^(\d\d?:\d\d[\d:.]*(?: ?[aApP][mM])?),? (\d+[-/. ].*\d)$", r"\2 \1"),
)
_YEARLESS = r"\d\d?-\d\d?|\d\d?-[a-z]{3}|[a-z]{3}-\d\d?"
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d"
_ORDERS = {
    "year": ("%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%b-%d-%y", "%Y-%b-%d"),
    "day": ("%d-%m-%Y", "%d-%m-%y"),
    "month": ("%m-%d-%Y", "%m-%d-%y"),
}
_ZONE_HOURS = {
    **dict.fromkeys(("Z", "UTC", "GMT"), 0),
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "AST": -4, "ADT": -3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def parse_dates(cells: pa.Array, options: DataOptions, place: Place) -> tuple[Stamps, Mask]:
    """A stamp for each cell, and which of them are real."""
    cells = pc.utf8_trim_whitespace(cells)
    if options.time_format and (patterned := _by_pattern(cells, options.time_format)):
        return patterned
    if pc.match_substring_regex(cells[:1], _ISO)[0].as_py() and pc.min(pc.binary_length(cells)).as_py() >= 16:
        try:
            micros = cells.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy()
            return Stamps(TimeKind.LOCAL, micros), np.ones(len(cells), bool)
        except pa.ArrowInvalid:
            pass
    for pattern, replacement in _RESPELLINGS:
        if pc.any(pc.match_substring_regex(cells[:200], pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    parts = pc.extract_regex(cells, _PARTS)
    clock, timed = _time_of_day(parts)
    spellings = _field(parts, "date").dictionary_encode()
    which = spellings.indices.to_numpy()
    written = spellings.dictionary.to_pylist()
    texts = pd.Series([_dashed(spelling) for spelling in written], dtype=object)
    short = texts.str.fullmatch(_YEARLESS).to_numpy(bool)
    if yearless := bool(2 * short[which].sum() > (texts != "").to_numpy()[which].sum()):
        texts = (texts + f"-{LEAP_YEAR}").where(short, "")
    distinct, day_first = _days(texts, written, which, bool(timed.any()), options.day_first, place)
    if yearless:
        distinct = in_years(distinct, which, options.year)
    days = distinct[which]
    valid = ~np.isnan(days) & (clock <= DAY)
    wall = np.where(valid, days, 0).astype(np.int64) * DAY + np.where(valid, clock, 0).astype(np.int64)
    zones = _field(parts, "zone").dictionary_encode()
    names = [zone.strip() for zone in zones.dictionary.to_pylist()]
    offsets = _offsets(names, zones.indices.to_numpy(), valid, place)
    stamps = Stamps(TimeKind.LOCAL, wall, day_first=day_first, yearless=yearless and options.year is None)
    if offsets is None:
        region = next((name for name in names if "/" in name and name in available_timezones()), None)
        return replace(stamps, dates_only=not timed.any(), zone=region), valid
    return replace(
        stamps, kind=TimeKind.ZONED, micros=wall - offsets, offsets=offsets, zulu="Z" in names
    ), valid


def parse_clock(cells: pa.Array) -> tuple[Stamps, Mask]:
    """Times of day without a date, or hours and minutes elapsed, as seconds from the first midnight."""
    parts = pc.extract_regex(pc.utf8_trim_whitespace(cells), _PARTS)
    clock, valid = _time_of_day(parts)
    micros = np.where(valid & (clock < 2**62), clock, 0).astype(np.int64)
    if micros.max() <= DAY:
        jumps = np.diff(micros[valid], prepend=micros[valid][:1])
        micros[valid] -= DAY * np.cumsum(np.rint(jumps / DAY)).astype(np.int64)
    return Stamps(TimeKind.ELAPSED, micros, numbers=micros / SECOND), valid


def _by_pattern(cells: pa.Array, pattern: str) -> tuple[Stamps, Mask] | None:
    """None where the pattern is meant for other files."""
    texts, zoned = cells.to_pandas(), "%z" in pattern
    try:
        moments = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
        if zoned:
            bare = texts.str.replace(r" ?(Z|[-+]\d\d:?\d\d)$", "", regex=True)
            walls = pd.to_datetime(bare, format=re.sub(" ?%z", "", pattern), errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise DataError(f"[data] time_format: {pattern!r} is not a strptime pattern: {error}") from None
    valid = moments.notna().to_numpy()
    if 2 * valid.sum() <= (texts != "").sum():
        return None
    micros = np.where(valid, _micros(moments), 0)
    if not zoned:
        return Stamps(TimeKind.LOCAL, micros), valid
    offsets = np.where(valid & walls.notna().to_numpy(), _micros(walls) - micros, 0)
    return Stamps(TimeKind.ZONED, micros, offsets), valid


def _micros(moments: pd.Series) -> Ints:
    return np.asarray(moments.dt.tz_localize(None).to_numpy("datetime64[us]"), np.int64)


def _field(parts: pa.StructArray, name: str) -> pa.Array:
    return pc.fill_null(pc.struct_field(parts, name), "")


def _time_of_day(parts: pa.StructArray) -> tuple[Floats, Mask]:
    """Microseconds since midnight, and which cells have a time."""

    def number(name: str) -> Floats:
        text = pc.replace_substring(_field(parts, name), ",", ".")
        return np.asarray(pc.utf8_lpad(text, 1, "0").cast(pa.float64()))

    hour, half = number("hour"), pc.utf8_lower(_field(parts, "half"))
    morning, afternoon = (np.asarray(pc.starts_with(half, letter)) for letter in "ap")
    hour = np.where(morning | afternoon, hour % 12 + 12 * (afternoon | (hour > 12)), hour)
    micros = hour * HOUR + number("minute") * MINUTE + np.rint(number("second") * SECOND)
    return micros, np.asarray(pc.not_equal(_field(parts, "hour"), ""))


def _days(
    texts: pd.Series, spellings: Sequence[str], which: Ints, timed: bool, day_first: bool | None, place: Place
) -> tuple[Floats, bool | None]:
    """Days since 1970 for each distinct date, NaN for what is none; and whether the day is first."""
    plain, day, month = (_in_order(texts, patterns) for patterns in _ORDERS.values())
    open_ = np.isnan(plain) & ~(np.isnan(day) & np.isnan(month))
    if not open_.any():
        return plain, None

    def cite(flags: Mask) -> str:
        i = int(np.argmax(flags))
        return f"{place(int(np.argmax(which == i)))}: {spellings[i]!r}"

    first = spellings[int(np.argmax(open_))]
    orders = {True: day, False: month}
    fitting = {key: days for key, days in orders.items() if not np.isnan(days[open_]).any()}
    if re.fullmatch(r"\d\d([-/])\d\d\1\d\d", first):
        year = _in_order(texts, ("%y-%m-%d",))[open_]
        rivals = min((np.ptp(days[open_]) for days in fitting.values()), default=np.inf)
        if not np.isnan(year).any() and (np.ptp(year) < rivals or ("-" in first and day_first is None)):
            raise DataError(
                f"{cite(open_)} may start with the year. Set `time_format` under [data], "
                'such as "%y-%m-%d %H:%M".'
            )
    if not fitting:
        raise DataError(
            f"{cite(open_ & np.isnan(month))} has the day first, yet other dates have the month first. "
            "Export the file again, without passing it through a spreadsheet."
        )
    if len(fitting) == 2 and not np.array_equal(day[open_], month[open_]):
        # Several samples a day that run on through midnight fit one order only.
        dense = timed and 1 < open_.sum() <= len(which) / 2
        running = [key for key, days in orders.items() if dense and np.ptp(days[open_]) < 2 * open_.sum()]
        if len(running) == 1:
            day_first = running[0]
        elif day_first is None and "." in first:
            day_first = True
        if day_first is None:
            raise DataError(
                f"{cite(open_ & (day != month))} may have the day or the month first. "
                "Set day_first = true or day_first = false under [data]."
            )
        fitting = {day_first: orders[day_first]}
    order, days = fitting.popitem()
    return np.where(open_, days, plain), None if fitting else order


def _dashed(date: str) -> str:
    """Such as 31-jan-2024 for "Wed, 31 January 2024"."""
    parts = re.findall(r"[0-9]+|[a-zà-ÿ]+", date[:64].lower())
    parts = [part if part.isdigit() else _month(part) for part in parts]
    return "-".join(part for part in parts if part)


def _month(word: str) -> str:
    """Nothing for another word, such as the day of the week."""
    return next((month for month, others in MONTHS.items() if re.match(f"{month}|{others}", word)), "")


def _in_order(texts: pd.Series, patterns: Sequence[str]) -> Floats:
    days = np.full(len(texts), np.nan)
    for pattern in patterns:
        # strptime would take 2024111 for a date, and 24 for a year of four digits.
        shape = re.sub("%[dm]", r"\\d\\d?" if "-" in pattern else r"\\d\\d", pattern)
        shape = shape.replace("%Y", r"\d{4}").replace("%y", r"\d\d").replace("%b", "[a-z]{3}")
        rows = np.flatnonzero(np.isnan(days) & texts.str.fullmatch(shape).to_numpy(bool))
        if len(rows):
            moments = pd.to_datetime(texts.iloc[rows], format=pattern, errors="coerce")
            days[rows] = (moments - datetime(1970, 1, 1)).dt.days
    return days


def _abbreviated(zone: str) -> str:
    """Such as EDT for "Eastern Daylight Time"."""
    zone = zone.upper().replace("EUROPEAN STANDARD", "EUROPEAN").replace("COORDINATED UNIVERSAL TIME", "UTC")
    return "".join(word[0] for word in zone.split()) if zone.endswith(" TIME") else zone


def _offsets(zones: Sequence[str], which: Ints, valid: Mask, place: Place) -> Ints | None:
    """None where the stamps are on one unnamed or vaguely named wall clock."""
    zones = [_abbreviated(zone) for zone in zones]
    used = {zones[i] for i in np.unique(which[valid])}
    # A lone abbreviation such as CST or IST stands for several zones.
    if len(used) <= 1 and all(
        re.fullmatch("[A-Z]*|.*/.*", zone) and _ZONE_HOURS.get(zone) != 0 for zone in used
    ):
        return None
    offsets = np.zeros(len(zones), np.int64)
    for i, zone in enumerate(zones):
        if match := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
            offsets[i] = int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE)
        elif zone in _ZONE_HOURS:
            offsets[i] = _ZONE_HOURS[zone] * HOUR
        elif (rows := valid & (which == i)).any():
            problem = f"the zone {zone!r} is not known" if zone else "this stamp has no zone, while others do"
            raise DataError(f"{place(int(np.argmax(rows)))}: {problem}. Give each an offset such as +01:00.")
    return offsets[which]
