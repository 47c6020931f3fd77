"""Make one subsystem's history fit to learn from, and say what was done to it."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ....protocol.arrays import Floats, Ints, Mask
from ....protocol.errors import DataError
from ....protocol.spec.plant_spec import PlantSpec, SubsystemSpec
from ....protocol.table import Table
from ...estimation.measurements.sentinels import CLEAR, conventional

LEAST_ROWS = 30
SHORT_GAP = 10
"""A gap of up to this many samples becomes blank rows. A longer one starts a new episode."""
MOST_SENTINELS = 20
ISOLATED = 10
"""Values cut off from the rest by this many times the rest's range are not part of the signal."""


def rows_needed(spec: PlantSpec, name: str) -> int:
    subsystem = spec.subsystems[name]
    states = sum(len(spec.subsystems[j].states) for j in (name, *subsystem.neighbors))
    return max(LEAST_ROWS, 2 * (states + len(subsystem.inputs)))


def check_history(spec: PlantSpec, table: Table) -> None:
    """Refuse, before any agent starts, a history that no model can come from."""
    for name, subsystem in spec.subsystems.items():
        if len(table) < (needed := rows_needed(spec, name)):
            raise DataError(
                f"{table.source}: {len(table)} rows are too few for subsystem {name!r}, which needs at least "
                f"{needed} and does well with hundreds. Export a longer stretch, or use fewer neighbours."
            )
        counts = np.isfinite(table.select(subsystem.columns)).sum(axis=0)
        for column, count in zip(subsystem.columns, counts, strict=True):
            if count < (1 if column in subsystem.inputs else 10):
                raise DataError(
                    f"{table.source}: column {column!r} has {count} numbers, too few to learn from. "
                    f"Export it again, or take it out of subsystem {name!r}."
                )


def onto_grid(values: Floats, steps: Ints) -> tuple[Floats, Mask, Ints]:
    """Rows with short gaps filled by blanks; which of them start an episode; each one's row in the file.

    The grid is stored column by column, since numpy is slow to reduce a few columns that are interleaved.
    """
    bridged = (steps >= 1) & (steps <= SHORT_GAP + 1)
    bridged[0] = False
    known = np.array(values, order="F")
    known[np.isinf(known)] = np.nan
    if steps.max(where=bridged, initial=1) == 1:
        return known, ~bridged, np.arange(len(known))
    position = np.cumsum(np.where(bridged, steps, 1)) - 1
    grid = np.full((position[-1] + 1, values.shape[1]), np.nan, order="F")
    grid[position] = known
    starts = np.zeros(len(grid), dtype=np.bool_)
    starts[position[~bridged]] = True
    return grid, starts, np.searchsorted(position, np.arange(len(grid)), side="right") - 1


def drop_wild_values(values: Floats, names: Sequence[str]) -> tuple[dict[str, Floats], list[str]]:
    """Blank spikes and sentinels in place, since one of them would set the column's whole scale.

    Returns the sentinels of each column that has any, and warnings.
    """
    sentinels, warnings = {}, []
    for name, column, found in zip(names, values.T, find_sentinels(values), strict=True):
        if len(found):
            wild = np.isin(column, found)
            levels, counts = np.unique(column[wild], return_counts=True)
            sentinels[name] = levels[(counts > 1) & (levels != 0)][:MOST_SENTINELS]
            warnings.append(
                f"{name}: {wild.sum()} values far from all the others, such as {column[wild][0]:g}, "
                "were set aside."
            )
            column[wild] = np.nan
    return sentinels, warnings


def find_sentinels(values: Floats) -> list[Floats]:
    """Each column's values that are no readings.

    A value is wild if it lies very far out. One that is merely clear of the rest is a sentinel if loggers
    use it as one, or if it is that in another column too.
    """
    ascending = np.sort(values.T)
    found = [
        np.zeros(0) if _compact(ordered) else np.unique(column[_wild(column)])
        for column, ordered in zip(values.T, ascending, strict=True)
    ]
    ends = [
        _isolated_ends(ordered[~np.isin(ordered, wild)] if len(wild) else ordered)
        for ordered, wild in zip(ascending, found, strict=True)
    ]
    seen = Counter(value for each in (*found, *ends) for value in each)
    for i, of_column in enumerate(ends):
        # A valve that is shut or wide open is clear of the rest too, and so may the next valve be.
        more = [
            v for v, low in of_column.items() if conventional(v, low) or (seen[v] > 1 and not 0 <= v <= 100)
        ]
        found[i] = np.append(found[i], more)
        for sentinel in more:
            # An average over an interval in which a logger failed lies between its sentinel and the rest.
            rest = ascending[i][np.isfinite(ascending[i]) & ~np.isin(ascending[i], found[i])]
            low, high = np.quantile(rest, [0.02, 0.98])
            found[i] = np.append(
                found[i], rest[rest < 2 * low - high if sentinel < low else rest > 3 * high - 2 * low]
            )
    return found


def _isolated_ends(ascending: Floats) -> dict[float, float]:
    """The least and the largest value, where one repeats and is clear of the rest; with the usual least."""
    known = ascending[: np.searchsorted(ascending, np.inf)]
    if len(known) < 10 or (known[0] < known[1] and known[-2] < known[-1]):
        return {}
    levels, counts = np.unique(known, return_counts=True)
    if len(levels) < 10:
        return {}
    low, high = levels[[len(levels) // 10, -1 - len(levels) // 10]]
    return {
        float(levels[end]): float(low)
        for end, inner in ((0, 1), (-1, -2))
        if counts[end] > 1 and abs(levels[end] - levels[inner]) > CLEAR * (high - low)
    }


def bridge_sparse(states: Floats, starts: Mask, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """Interpolate states that are seldom known in two rows running, such as lab samples."""
    if np.isfinite(states).all():
        return states, []
    bridged, warnings, episode, rows = states.copy(order="K"), [], np.cumsum(starts), np.arange(len(states))
    for name, column in zip(names, bridged.T, strict=True):
        known = np.flatnonzero(np.isfinite(column))
        if not 2 <= len(known) < len(column) or (usual := np.median(np.diff(known))) <= 1:
            continue
        after = np.searchsorted(known, rows).clip(1, len(known) - 1)
        left, right = known[after - 1], known[after]
        inside = (
            (left < rows) & (rows < right) & (right - left <= 3 * usual) & (episode[left] == episode[right])
        )
        column[inside] = np.interp(rows[inside], known, column[known])
        warnings.append(f"{name} is known only every {usual:g} samples, so it was interpolated for the fit.")
    return bridged, warnings


def hold(values: Floats, starts: Mask) -> Floats:
    """Each blank takes the last value in its episode, or else the column's mean."""
    if np.isfinite(values).all():
        return values
    source = np.where(np.isfinite(values) | starts[:, None], np.arange(len(values))[:, None], 0)
    held = np.take_along_axis(values, np.maximum.accumulate(source, axis=0), axis=0)
    return np.where(np.isfinite(held), held, np.nanmean(values, axis=0))


def describe_columns(subsystem: SubsystemSpec, values: Floats) -> list[str]:
    """Warnings about columns that carry no information of their own, or that break their bounds."""
    warnings, varying = [], {}
    ends = (end.reduce(values).tolist() for end in (np.fmin, np.fmax))
    for name, column, low, high in zip(subsystem.columns, values.T, *ends, strict=True):
        if low == high:
            warnings.append(
                f"{name} is constant ({low:g}) in the history, so nothing can be learned from it."
            )
        else:
            varying[name] = column
        lower, upper = subsystem.bounds.get(name, (-np.inf, np.inf))
        if low < lower or high > upper:
            beyond = np.count_nonzero((column < lower) | (column > upper))
            warnings.append(
                f"{name} is outside its bounds in {beyond} rows of the history. Check their units."
            )
    read = set(subsystem.measures.items())
    for first, second in combinations(varying, 2):
        if (second, first) not in read and same(varying[first], varying[second]):
            warnings.append(identical(first, second))
    return warnings


def same(first: Floats, second: Floats) -> bool:
    for row in (-1, len(first) // 2, 0):
        if abs(first.item(row) - second.item(row)) > 0:
            return False
    return np.array_equal(first, second, equal_nan=True)


def identical(first: str, second: str) -> str:
    return f"{first} and {second} are identical in the history, so their effects cannot be told apart."


def _compact(ascending: Floats) -> bool:
    """A quick test that most columns pass: `_wild` would find no gap to look at."""
    # NaN sorts last, and drops out here. So does the least value, which the quartiles allow for.
    levels = ascending[1:][ascending[1:] > ascending[:-1]]
    if len(levels) < 10:
        return False
    low, high, top = levels.item(len(levels) // 4), len(levels) - 2 - len(levels) // 4, levels.item(-1)
    if not top - ascending.item(0) <= ISOLATED * (top - low) < np.inf:
        return False
    above = levels[high:] - low
    return not np.count_nonzero(above[1:] / ISOLATED > above[:-1])


def _wild(column: Floats) -> Mask:
    known = column[np.isfinite(column)]
    levels, counts = np.unique(known, return_counts=True)
    if len(levels) < 3:
        return np.zeros(len(column), dtype=np.bool_)
    restless = int(np.count_nonzero(np.diff(known))) > 0.3 * len(known)
    # Work outwards from the middle of the distinct values, in which a sentinel counts only once.
    low, high = (len(levels) - 1) // 4, len(levels) - 1 - (len(levels) - 1) // 4
    if len(levels) < 10:
        low = int(np.argmin(np.diff(levels)))
        high = low + 1
    with np.errstate(over="ignore"):
        for _ in range(2):
            high = low + _last_tame(levels[low:], counts[low:], high - low, len(known), restless)
            low = high - _last_tame(-levels[high::-1], counts[high::-1], high - low, len(known), restless)
            if high - low == len(levels) - 1:
                break
    wild: Mask = (column < levels[low]) | (column > levels[high])
    return wild


def _last_tame(levels: Floats, counts: Ints, first: int, rows: int, restless: bool) -> int:
    """Of ascending levels, the last before a gap that cuts off something that is no operating point."""
    gaps = np.diff(levels)[first:] / (levels[first:-1] - levels[0])
    for index in first + np.flatnonzero(gaps > ISOLATED):
        share, distinct, gap = counts[index + 1 :].sum() / rows, len(levels) - 1 - index, gaps[index - first]
        rare = share <= max(0.02, 2 / rows) and (index >= 8 or gap > 100 * ISOLATED)
        if rare or gap > 1e9 or (restless and index >= 8 and distinct <= 3 and share < 0.4):
            return int(index)
    return len(levels) - 1
