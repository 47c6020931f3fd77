"""Which columns drive which states, by sparse regression of each state's change over a sample.

In standard deviations of each column,

    x_i(k+1) - x_i(k) = a_i x_i(k) + Σ b_ij v_j + c_i + noise,

where v holds the other states and the inputs. Terms enter one at a time while they lower the extended
Bayesian information criterion, and leave when later ones make them needless.

A first pass takes v at sample k. In a plant that runs in continuous time, that also finds a neighbour's
neighbours, whose effect is relayed within the sample. So a second pass tries v as predicted for the middle
of the sample (the trapezoid rule), and each state keeps the better of the two fits. It also asks less
evidence of a coupling whose reverse the first pass found, as recycles and conduction act both ways.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...protocol.arrays import Floats, Ints

FEWEST_TRANSITIONS = 30
_MOST_DRIVERS = 12
_LEAST_SHARE = 0.01
"""Of the unexplained variance. Over many rows, ever fainter terms would be significant."""
_REVERSE_PENALTY = 3.84
"""χ² at the 5% level."""


class _Subset(NamedTuple):
    columns: list[int]
    """The state's own comes first."""
    coefficients: Floats
    shares: Floats
    criterion: float


Couplings = dict[tuple[int, int], float]
"""For (driver, driven state): the share of the state's unexplained variance that the driver removes."""


def transitions(values: Floats, steps: Ints) -> tuple[Floats, Floats]:
    """Rows and their successors, standardised. Blanks are interpolated if too few rows are complete."""
    follows = np.flatnonzero(steps[1:] == 1)
    complete = np.count_nonzero(np.isnan(values), axis=1) == 0
    whole = follows[complete[follows] & complete[follows + 1]]
    if len(whole) >= max(FEWEST_TRANSITIONS, 0.3 * len(follows)):
        follows = whole
    else:
        values = pd.DataFrame(values).interpolate(limit_direction="both").fillna(0).to_numpy()
    if len(follows) < FEWEST_TRANSITIONS:
        return values[:0], values[:0]
    before, after = values[follows], values[follows + 1]
    centre, scale = before.mean(axis=0), before.std(axis=0)
    scale[scale <= 1e-12 * np.abs(centre)] = np.inf
    return (before - centre) / scale, (after - centre) / scale


def find_couplings(before: Floats, after: Floats, states: int) -> Couplings:
    """The first `states` columns are states."""
    # A start-up or a trip is far from normal running, where a linear model misleads, so it counts for less.
    usual = np.abs(before - np.median(before, axis=0))[:, :states]
    distance = np.mean((usual / np.maximum(np.quantile(usual, 0.9, axis=0), 0.05)) ** 2, axis=1)
    weights = 1 / np.maximum(distance / max(3 * float(np.median(distance)), 1e-12), 1)
    x, y = (
        weights[:, None] * (part - np.average(part, axis=0, weights=weights**2))
        for part in (before, after[:, :states] - before[:, :states])
    )
    rows, columns = x.shape
    penalty = np.full(columns, max(np.log(rows) + 2 * np.log(columns), _LEAST_SHARE * rows))
    gram = x.T @ x
    first = [_select(gram, y[:, i] @ x, float(y[:, i] @ y[:, i]), i, rows, penalty) for i in range(states)]
    middle = x[:, :states] + 0.5 * np.column_stack([x[:, fit.columns] @ fit.coefficients for fit in first])
    drives: list[list[int]] = [[] for _ in range(columns)]
    for i, fit in enumerate(first):
        for j in fit.columns[1:]:
            drives[j].append(i)
    x = np.hstack([x, middle])
    gram, barred = x.T @ x, np.full(states, np.inf)
    couplings = {}
    for i in range(states):
        asked = penalty.copy()
        asked[drives[i]] = max(_REVERSE_PENALTY, _LEAST_SHARE * rows / 3)
        at_start = np.concatenate([asked, barred])
        at_middle = np.concatenate([barred, asked[states:], asked[:states]])
        at_middle[columns + i] = np.inf
        cross, total = y[:, i] @ x, float(y[:, i] @ y[:, i])
        fits = (_select(gram, cross, total, i, rows, penalties) for penalties in (at_start, at_middle))
        fit = min(fits, key=lambda fit: fit.criterion)
        for j, share in zip(fit.columns[1:], fit.shares[1:], strict=True):
            couplings[j % columns, i] = float(share)
    return couplings


def _select(gram: Floats, cross: Floats, total: float, own: int, rows: int, penalties: Floats) -> _Subset:
    """Stepwise least squares from the normal equations, to lower rows × log(residual) + Σ penalties."""
    if total <= 0 or gram[own, own] <= 0:
        return _Subset([own], np.zeros(1), np.zeros(1), 0.0)
    chosen, tried = [own], set()
    # The floor keeps a noise-free plant from fitting its rounding errors.
    floor, size = 1e-9 * total, np.diag(gram)
    while True:
        inverse = np.linalg.inv(gram[np.ix_(chosen, chosen)])
        coefficients = inverse @ cross[chosen]
        residual = max(total - float(coefficients @ cross[chosen]), 0.0) + floor
        losses = coefficients**2 / np.diag(inverse)
        worth = (rows * np.log1p(losses / residual) - penalties[chosen])[1:]
        if len(worth) and worth.min() < 0:
            chosen.pop(1 + int(np.argmin(worth)))
            continue
        related = gram[chosen]
        novelty = size - np.sum(related * (inverse @ related), axis=0)
        fresh = novelty > 1e-8 * size
        gains = np.where(fresh, (cross - coefficients @ related) ** 2 / np.where(fresh, novelty, 1), 0)
        merit = -rows * np.log(np.maximum(residual - gains, floor) / residual) - penalties
        if merit.max() <= 0 or len(chosen) > min(_MOST_DRIVERS, rows // 10) or frozenset(chosen) in tried:
            criterion = rows * np.log(residual) + penalties[chosen[1:]].sum()
            return _Subset(chosen, coefficients, losses / (losses + residual), float(criterion))
        tried.add(frozenset(chosen))
        chosen.append(int(np.argmax(merit)))
