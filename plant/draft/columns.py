"""Judge single columns: which are of no use, which look like inputs, and which read a state."""

from collections.abc import Sequence

import numpy as np

from ...protocol.arrays import Floats

FEWEST_READINGS = 10


def unusable(readings: Floats) -> str | None:
    """Why a column cannot be a state, if so."""
    values = readings[~np.isnan(readings)]
    if not len(values):
        return "text or empty"
    if len(values) < min(FEWEST_READINGS, len(readings)):
        return "too few readings"
    if values.min() == values.max():
        return "constant"
    changes = np.diff(values)
    if np.count_nonzero(changes) == 1 and len(values) > 100:
        return "constant but for one change"
    rises, falls = changes[changes > 0], np.count_nonzero(changes < 0)
    # A counter falls only when it is reset. It counts in whole numbers, or keeps one stride as a clock does.
    if len(rises) and falls <= len(rises) / 100:
        whole = not (values % 1).any() and (falls == 0 or -changes.min() > 10 * np.median(rises))
        if whole or np.mean(np.isclose(changes, np.median(rises), rtol=0.01, atol=0)) > 0.9:
            return "a counter or a clock"
    return None


def moves_in_steps(readings: Floats) -> bool:
    """Whether a column mostly rests and then jumps far, as a setpoint or a valve does."""
    values = readings[~np.isnan(readings)]
    changes = np.abs(np.diff(values))
    return bool(np.mean(changes == 0) > 0.75 and np.median(changes[changes > 0]) > 0.1 * np.ptp(values))


def suspect_sentinels(readings: Floats) -> list[float]:
    """Extreme values that recur and lie far from all other readings, such as -9999."""
    values, counts = np.unique(readings[~np.isnan(readings)], return_counts=True)
    if len(values) < FEWEST_READINGS:
        return []
    spread = values[-2] - values[1]
    ends = ((0, values[1] - values[0]), (-1, values[-1] - values[-2]))
    return [float(values[i]) for i, gap in ends if counts[i] > 1 and gap > 5 * spread and values[i] != 0]


def state_read_by(sensor: Floats, states: Floats, candidates: Sequence[int]) -> int | None:
    """The column of `states` that the sensor equals but for white noise."""
    rows = np.flatnonzero(~np.isnan(sensor))
    rows = rows[:: len(rows) // 1000 + 1]
    errors = sensor[rows, None] - states[rows][:, candidates]
    counts = np.count_nonzero(~np.isnan(errors), axis=0)
    squares = np.where(
        counts >= FEWEST_READINGS, np.nansum(errors**2, axis=0) / np.maximum(counts, 1), np.inf
    )
    if not np.isfinite(squares).any() or not squares.min() < 0.6 * np.var(sensor[rows]):
        return None
    best = candidates[int(np.argmin(squares))]
    error = sensor - states[:, best]
    error = error[~np.isnan(error)]
    # An offset or a dynamic difference makes successive errors alike.
    alike = error[1:] @ error[:-1] > (0.2 + 2 / np.sqrt(len(error))) * (error @ error)
    return None if alike else best
