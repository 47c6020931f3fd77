"""Find the numbers that a logger writes in place of a reading, such as -9999."""

import re
from collections import Counter

import numpy as np

from ...protocol.arrays import Floats
from .columns import FEWEST_READINGS

_CODE = re.compile(r"\d?9{3,}|8{4,}|3276[78]|65535")
"""The digits of the usual codes: a display's last number, or that of a 16-bit word."""


def find_sentinels(values: Floats) -> tuple[list[float], list[float]]:
    """Those that are beyond doubt, and those that may be real. `values` is (rows, columns).

    A suspect recurs far from all other readings of a column. It is beyond doubt if it is no ordinary
    reading of another column, and either looks like a code or is one negative number in several columns.
    """
    suspects = Counter(value for readings in values.T for value in _isolated(readings))
    sure = [
        value
        for value, columns in suspects.items()
        if (_looks_like_a_code(value) or (value < 0 and columns > 1)) and not _is_ordinary(value, values)
    ]
    return sure, [value for value in suspects if value not in sure]


def _isolated(readings: Floats) -> list[float]:
    values, counts = np.unique(readings[~np.isnan(readings)], return_counts=True)
    if len(values) < FEWEST_READINGS:
        return []
    spread = values[-2] - values[1]
    ends = ((0, values[1] - values[0]), (-1, values[-1] - values[-2]))
    return [float(values[i]) for i, gap in ends if counts[i] > 1 and gap > 5 * spread and values[i] != 0]


def _looks_like_a_code(value: float) -> bool:
    return abs(value) >= 1e15 or bool(_CODE.fullmatch(f"{abs(value):.7g}".replace(".", "")))


def _is_ordinary(value: float, values: Floats) -> bool:
    """Whether some column has readings on both sides of the value."""
    return bool(((values < value).any(axis=0) & (values > value).any(axis=0)).any())
