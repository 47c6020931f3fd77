"""Find the stretches of a subsystem's history in which it was not running.

A shutdown differs from another operating point in that something *stops*: a column that is otherwise
well away from zero goes there, or a state abruptly loses half of its value with no input to
explain that.
"""

import warnings

import numpy as np

from ....protocol.arrays import Floats, Mask
from .cleaning import find_sentinels

FAR = 4.0
"""Standard deviations, judged by the median deviation, at which a value is not normal operation."""
STOPPED = 0.1
"""The share of its usual value below which a column has stopped."""
LEAST_ROWS = 3
ROUTINE = 12
"""More stops than this are phases of a batch or a day, unless every input stops in most of them."""
LEAST_RUNNING = 0.1
"""With a smaller share of the rows left, the stops are how the plant runs."""


def runs(rows: Mask) -> list[tuple[int, int]]:
    """(first, end) of each stretch of true rows."""
    edges = np.flatnonzero(np.diff(rows, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def find_shutdowns(values: Floats, is_input: Mask, starts: Mask) -> Mask:
    """The rows of (rows, columns) to set aside, with the run-down and the restart. `values` is changed."""
    found = np.zeros(len(values), dtype=np.bool_)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not ((low < high / 2) & (high > low / 2)).any():
        return found
    for column, sentinels in zip(values.T, find_sentinels(values), strict=True):
        column[np.isin(column, sentinels) & (column != 0)] = np.nan
    varying = np.isfinite(values) & (high > low)
    dead, idle = (_all(values == 0, columns) for columns in (varying, varying & is_input))
    # The plant may have been down for most of the time, so rows that surely are do not say what is usual.
    running = values[~(dead | idle)] if np.mean(dead | idle) < 1 - LEAST_RUNNING else values
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        usual = np.nanmedian(running, axis=0)
        distance = np.abs(values - usual) / (1.4826 * np.nanmedian(np.abs(running - usual), axis=0))
        level = np.abs(values / usual)
    zero = (values == 0) & (usual != 0)
    far = (distance > FAR) | zero
    turned_down = far | ((distance > FAR / 2) & (level < 0.75))
    stops = (far & (level < STOPPED)).any(axis=1) & (3 * far.sum(axis=1) >= varying.sum(axis=1))
    falls = (far & ~zero & (level < 0.5)).any(axis=1) & ~turned_down[:, is_input].any(axis=1)
    down = (stops & far[:, ~is_input].any(axis=1)) | falls
    if down.all() or not down.any():
        return found
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanquantile(values[~down], [0.1, 0.9], axis=0)
        beyond = np.fmax(low - values, values - high) / (high - low)

    for first, end in runs(down):
        moved = far[first:end].mean(axis=0) > 0.5
        # The tail of a skewed column is far from its median too, but not from the rest of its values.
        apart = end - first >= LEAST_ROWS and (beyond[first:end, moved & ~is_input] > 1).any()
        # A simulation may well begin with a few rows of zeros.
        silent = dead[first:end].any() and (end - first >= 4 * LEAST_ROWS or (beyond[first:end] > 1).any())
        if apart or silent:
            core = slice(first, end)
            first, end = _with_transients(beyond, moved, first, end)
            stopped = (far[core] & (level[core] < STOPPED))[:, is_input].any()
            if not (silent or stopped or _drops_and_rests(values[:, moved & ~is_input], down, first, core)):
                continue
            if not _is_start_up(distance[first:end, moved], starts[first]):
                found[first:end] = True
    if len(stretches := runs(found)) > ROUTINE:
        all_stopped = _all(level < STOPPED, varying & is_input)
        if np.mean([all_stopped[first:end].any() for first, end in stretches]) < 0.5:
            for first, end in stretches:
                found[first:end] = dead[first:end].any()
    return found if found.mean() < 1 - LEAST_RUNNING else found & dead


def _all(holds: Mask, counted: Mask) -> Mask:
    """The rows in which something holds for all the cells that count, and at least two do."""
    rows: Mask = (holds | ~counted).all(axis=1) & (counted.sum(axis=1) > 1)
    return rows


def _with_transients(beyond: Floats, moved: Mask, first: int, end: int) -> tuple[int, int]:
    """Out to where the columns that moved are back among their usual values, and half as far again."""
    before, after = first, end
    while before > 0 and (beyond[before - 1, moved] > 0.25).any():
        before -= 1
    while after < len(beyond) and (beyond[after, moved] > 0.25).any():
        after += 1
    return max(before - (first - before) // 2, 0), min(after + (after - end) // 2, len(beyond))


def _drops_and_rests(values: Floats, down: Mask, first: int, core: slice) -> bool:
    """With no input stopped, a column must fall faster than it ever moves, and then hardly move at all.

    A nonlinear plant has deep excursions too, but it enters them at its usual pace and does not stay.
    """
    with warnings.catch_warnings(action="ignore"):
        steps, sizes = np.abs(np.diff(values, axis=0)), np.abs(values[core])
        normal = ~(down[1:] | down[:-1])
        normal[max(first - 1, 0) : 2 * core.stop - first] = False
        if not normal.any():
            return False
        fastest = np.nanmax(steps[max(first - 1, 0) : core.stop], axis=0, initial=0)
        lowest, middle = np.nanquantile(sizes, [0.05, 0.5], axis=0)
        still = middle - lowest < 0.1 * (np.abs(np.nanmedian(values[~down], axis=0)) - lowest)
        return bool((still & (fastest > 1.5 * np.nanquantile(steps[normal], 0.999, axis=0))).any())


def _is_start_up(distance: Floats, begins_recording: bool) -> bool:
    """A recording that begins on its way to normal operation shows the dynamics well, and is kept."""
    early = np.nan_to_num(distance[: max(len(distance) // 4, 2)], posinf=1.0).sum(axis=1)
    return bool(begins_recording and early[-1] < 0.9 * early[0])
