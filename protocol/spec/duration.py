"""Lengths of time in a spec."""

import math
import re

from .section import Section

_SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}


def parse_duration(section: Section, key: str, may_be_zero: bool = False) -> float | None:
    """Seconds, from a number of them or from text such as "90 s"."""
    value = section.raw.get(key)
    if value is None:
        return None
    seconds = None
    if not isinstance(value, str):
        seconds = section.number(key)
    elif match := re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]+)\s*", value.lower()):
        seconds = float(match[1]) * _SECONDS.get(match[2], math.nan)
    if seconds is None or not (0 < seconds < math.inf or (may_be_zero and seconds == 0)):
        section.fail(
            key, f'{value!r} is not a duration. Write a positive number and ms, s, min, h or d: "90 s".'
        )
    return seconds
