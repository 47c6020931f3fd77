"""A sensor that reads the states through a curve, such as a pH probe, is straightened by its inverse.

The curve g is piecewise linear and increasing, with g(0) = 0 and g(1) = 1, so that g(y) = C x + d + v fits
best. It is found by regressing each side on the other in turn (alternating conditional expectations).
"""

import numpy as np

from ....protocol.arrays import Floats

KNOTS = 25
WORTH_A_CURVE = 0.7
"""The share of the straight line's unexplained variance that a curve must get below."""
STRAIGHT = np.tile(np.linspace(0, 1, KNOTS), (2, 1))


def fit_curve(readings: Floats, states: Floats) -> Floats:
    """(2, knots): readings and what they become. `STRAIGHT` itself where that does about as well."""
    known = np.flatnonzero(np.isfinite(readings) & np.isfinite(states).all(axis=1))
    known = known[:: len(known) // 10_000 + 1]
    if len(known) < 10 * (KNOTS + states.shape[1]) or not np.ptp(y := readings[known]):
        return STRAIGHT
    # Half of the knots follow the data, and half are spread evenly.
    knots = np.quantile(np.concatenate([y, np.linspace(0, 1, len(y))]), STRAIGHT[0])
    knots = 0.999 * knots + 0.001 * STRAIGHT[0]
    hats = np.column_stack([np.interp(y, knots, unit) for unit in np.eye(KNOTS)])
    centered = states[known] - states[known].mean(axis=0)
    inverse, bends = (
        np.linalg.pinv(centered, rcond=1e-8),
        np.diff(np.eye(KNOTS), axis=0) / np.diff(knots)[:, None],
    )
    bends = np.diff(bends, axis=0)
    smoother = np.linalg.solve(hats.T @ hats + 1e-6 * bends.T @ bends, hats.T)
    curve, unexplained = knots, []
    for _ in range(15):
        values = hats @ curve
        fitted = centered @ (inverse @ values)
        unexplained.append(np.var(values - fitted) / np.var(values))
        steps = np.diff(smoother @ fitted)
        if not steps.sum() > 0:
            return STRAIGHT
        curve = np.cumsum([0, *np.maximum(steps / steps.sum(), 0.02 * np.diff(knots))])
        curve /= curve[-1]
    worth = unexplained[0] > 1e-10 and unexplained[-1] < WORTH_A_CURVE * unexplained[0]
    return np.array([knots, curve]) if worth else STRAIGHT
