"""Numbers that stand for "no reading", such as -9999, in a column where nobody has declared them."""

import re
from collections.abc import Iterable

_CONVENTIONAL = re.compile(r"-?(9{3,}(\.9+|\.25)?|8{3,}\.8+|[67]999|3276[78]|65535)|-99(\.9+)?")
CLEAR = 0.05
"""A sentinel lies at least this many of its column's ranges away from every real value."""


def conventional(value: float, low: float) -> bool:
    """Whether loggers use this number for "no reading", where real values start at `low`."""
    round_and_negative = value <= -100 and value % 50 == 0 and low > value / 4
    return round_and_negative or bool(_CONVENTIONAL.fullmatch(f"{value:.7g}"))


class Sentinels:
    """Those of one column: `value in sentinels`, for a value that is scaled by `low` and `span`."""

    def __init__(self, low: float, span: float, known: Iterable[float] | None) -> None:
        """`known` were found in the history. None says that there was no history, and so no range."""
        self._low, self._span = low, span
        self._known = None if known is None else {self.scaled(float(value)) for value in known}

    def scaled(self, reading: float) -> float:
        return (reading - self._low) / self._span

    def __contains__(self, value: float) -> bool:
        if self._known is None or -CLEAR <= value <= 1 + CLEAR:
            return False
        reading = float(f"{value * self._span + self._low:.9g}")
        return value in self._known or conventional(reading, self._low)
