"""Judge single columns: which are of no use, which look like inputs, and which read a state."""

import re
from collections.abc import Sequence

import numpy as np

from ...protocol.arrays import Floats
from ..history.cells.cell_types import speaks_of_time

FEWEST_READINGS = 10
TEXT = "text or empty"
DISCRETE = "a switch, a mode or a quality code"
_COUNTER = "a counter or a clock"
_TOTAL_NAME = re.compile(r"total|cumul|count|elapsed|hours", re.I)
_CODE_NAME = re.compile(r"quality|status|flag|mode|alarm|(?<![a-z])(qc|qual)(?![a-z])", re.I)


def unusable(name: str, readings: Floats) -> str | None:
    """Why a column cannot be a state, if so."""
    values = readings[~np.isnan(readings)]
    if not len(values):
        return TEXT
    if len(values) < min(FEWEST_READINGS, len(readings)):
        return "too few readings"
    if values.min() == values.max():
        return "constant"
    if np.count_nonzero(np.diff(values)) == 1 and len(values) > 100:
        return "constant but for one change"
    if _counts(name, values) or _counts(name, -values):
        return _COUNTER
    if len(values) >= 3 * FEWEST_READINGS and not (values % 1).any():
        if len(np.unique(values)) <= (16 if _CODE_NAME.search(name) else 3) and _is_a_code(name, values):
            return DISCRETE
        if _goes_round(values):
            return _COUNTER
    return None


def _counts(name: str, values: Floats) -> bool:
    """A counter falls only when it is reset. It counts in whole numbers, keeps one stride, or says so."""
    changes = np.diff(values)
    rises, falls = changes[changes > 0], np.count_nonzero(changes < 0)
    if not len(rises) or falls > len(rises) / 100:
        return False
    whole = not (values % 1).any() and (falls == 0 or -changes.min() > 10 * np.median(rises))
    # An hour meter rests while its machine does.
    strides = rises if len(rises) > 100 else changes
    steady = np.mean(np.isclose(strides, np.median(rises), rtol=0.01, atol=0)) > 0.9
    # A clock that jitters still keeps to a straight line.
    line = np.linspace(values[0], values[-1], len(values))
    straight = len(values) > 100 and falls == 0 and np.abs(values - line).max() < 0.002 * np.ptp(values)
    named = len(values) > 100 and (speaks_of_time(name) or _TOTAL_NAME.search(name))
    return bool(whole or steady or straight or named)


def _goes_round(values: Floats) -> bool:
    """As the hour of the day does: up by one stride, and then back to the start."""
    changes = np.diff(values)
    rises, restarts = changes[changes > 0], values[1:][changes < 0]
    return bool(
        len(rises) > 2 * len(restarts) > 0
        and np.mean(rises == np.median(rises)) > 0.9
        and np.mean(restarts == values.min()) > 0.9
    )


def _is_a_code(name: str, values: Floats) -> bool:
    """Of a few whole numbers. Neighbouring ones such as 20, 21 and 22 are a coarse instrument's."""
    return bool(_CODE_NAME.search(name) or values.min() <= 1 or np.ptp(values) > 2)


def recorded_share(readings: Floats) -> float:
    """The share of the rows that lie outside a column's outages. A lab sample's usual wait is none."""
    waits = np.diff(np.flatnonzero(~np.isnan(readings)))
    return float(waits[waits <= 3 * np.median(waits)].sum() + 1) / len(readings) if len(waits) else 0.0


def is_sparse(readings: Floats) -> bool:
    """Whether a column is known only now and then, as opposed to having outages."""
    waits = np.diff(np.flatnonzero(~np.isnan(readings)))
    return bool(len(waits) and np.median(waits) > 2)


def holds_results(readings: Floats) -> bool:
    """Whether a column rests for long between jumps. A coarse instrument moves by its least step instead."""
    values = readings[~np.isnan(readings)]
    changes = np.diff(values)[np.diff(values) != 0]
    if not FEWEST_READINGS <= len(changes) <= len(values) / 10:
        return False
    # A pump or a counter of events keeps going back to one value, which results do not.
    if np.unique(values, return_counts=True)[1].max() > 0.3 * len(values):
        return False
    return bool(np.mean(np.abs(changes) < 1.5 * np.abs(changes).min()) < 0.6)


def moves_in_steps(readings: Floats) -> bool:
    """Whether a column mostly rests and then jumps far, as a setpoint or a valve does."""
    values = readings[~np.isnan(readings)]
    changes = np.abs(np.diff(values))
    return bool(np.mean(changes == 0) > 0.75 and np.median(changes[changes > 0]) > 0.1 * np.ptp(values))


def state_read_by(sensor: Floats, states: Floats, candidates: Sequence[int]) -> int | None:
    """The column of `states` that the sensor equals but for white noise."""
    rows = np.flatnonzero(~np.isnan(sensor))
    if len(rows) < FEWEST_READINGS:
        return None
    rows = rows[:: len(rows) // 1000 + 1]
    errors = sensor[rows, None] - states[rows][:, candidates]
    counts = np.count_nonzero(~np.isnan(errors), axis=0)
    squares = np.where(
        counts >= FEWEST_READINGS, np.nansum(errors**2, axis=0) / np.maximum(counts, 1), np.inf
    )
    # By chance, the best of many columns explains a few parts in len(rows) of the variance.
    if not squares.min(initial=np.inf) < max(0.6, 0.95 - 30 / len(rows)) * np.var(sensor[rows]):
        return None
    best = candidates[int(np.argmin(squares))]
    both = ~np.isnan(sensor - states[:, best])
    error, state = (sensor - states[:, best])[both], states[both, best] - np.mean(states[both, best])
    # An offset or a dynamic difference makes successive errors alike, and another gain makes them follow.
    limit = 0.2 + 2 / np.sqrt(len(error))
    alike = error[1:] @ error[:-1] > limit * (error @ error)
    follows = abs(error @ state) > limit * (state @ state)
    return None if alike or follows else best
