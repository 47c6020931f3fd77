"""How each input behaved in the history: what a run's readings are judged by."""

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.plant_model import InputLimits
from ...estimation.measurements.sensors import DENSE, SMOOTH_REPEATS

METER_CHANGES, METER_STEP = 0.25, 0.2
"""A meter changes on at least this share of its readings, by at most this much as a rule.

A set point changes seldom, or by much, and may rest for as long as it likes.
"""


def input_limits(inputs: Floats) -> InputLimits:
    """`inputs` is (rows, inputs), scaled, with NaN for a blank."""
    found = np.reshape([_limits(column) for column in inputs.T], (-1, 5))
    step, frozen, gap = np.ascontiguousarray(found[:, :3].T)
    return InputLimits(step, frozen, np.ascontiguousarray(found[:, 3:]), gap)


def _limits(column: Floats) -> tuple[float, ...]:
    rows = np.flatnonzero(np.isfinite(column))
    readings, gaps = column[rows], np.diff(rows) - 1
    steps = np.abs(np.diff(readings))
    slower = len(gaps) > 2 and np.mean(gaps > 0) > 1 - DENSE
    usual_gap = 2 * float(np.quantile(gaps, 0.9)) + 1 if slower else 0.0
    if not steps.any():
        return 0.0, np.inf, usual_gap, 0.0, 0.0

    firsts = np.flatnonzero(np.diff(readings, prepend=np.nan) != 0)
    levels, lengths = readings[firsts], np.diff(firsts, append=len(readings))
    # Rain, a closed valve and a saturated one rest at an end of their range, however they move otherwise.
    rests = [bool((lengths[levels == end] > 1).any()) for end in (0.0, 1.0)]
    moving = lengths[~np.isin(levels, np.flatnonzero(rests))]
    meter = len(moving) > max(10, METER_CHANGES * moving.sum()) and np.median(steps[steps > 0]) < METER_STEP
    frozen = max(SMOOTH_REPEATS, 3 * float(moving.max()) - 1) if meter else np.inf
    return float(steps.max()), frozen, usual_gap, *map(float, rests)
