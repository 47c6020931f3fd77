"""Estimate the sampling period of a series of stamps, and assign each stamp to a sample.

Times are sorted, distinct and in microseconds.
"""

from typing import NamedTuple

import numpy as np

from ....protocol.arrays import Floats, Ints
from .stamps import DAY, HOUR, MINUTE, SECOND

SLACK = 0.1
"""The part of a period by which a stamp may miss its tick."""


class Sampling(NamedTuple):
    period: float
    """Infinite for a single stamp."""
    regular: bool
    """The stamps keep the period, give or take jitter and gaps."""


def sampling(times: Ints) -> Sampling:
    if len(times) < 2:
        return Sampling(np.inf, False)
    intervals = np.diff(times)
    rare, short, middle = np.quantile(intervals, (0.05, 0.25, 0.5), method="lower")
    # Where many rows are absent, the median interval spans two periods.
    for guess in (short, middle, rare) if short < 0.6 * middle else (middle, rare):
        period = _refined(intervals, guess)
        if ticks_of(times, period) is not None:
            return Sampling(period, True)
    return Sampling(_refined(intervals, middle), False)


def ticks_of(times: Ints, period: float) -> tuple[Ints, Ints] | None:
    """The rows whose stamps are ticks of this period, and the ticks' numbers; None if too few are."""
    position = (times - times[0]) / period
    phase, coherence = phase_of(position)
    ticks = np.rint(position - phase).astype(np.int64)
    # A few stamps can agree in phase by chance.
    if coherence > min(0.5 + 0.6 / np.sqrt(len(times)), 0.95) and (np.diff(ticks) > 0).all():
        return np.arange(len(times)), ticks
    # A clock that drifts, or is set anew, keeps the period from stamp to stamp only.
    spans = np.diff(position)
    whole = (np.abs(spans - np.rint(spans)) <= SLACK) & (spans > 0.5)
    if whole.mean() < 0.6:
        return None
    rows = np.flatnonzero(np.append(whole, False) | np.insert(whole, 0, False))
    counts = np.cumsum(np.rint(np.diff(position[rows], prepend=position[rows[0]]))).astype(np.int64)
    ticks, first = np.unique(counts, return_index=True)
    return rows[first], ticks


def phase_of(position: Floats) -> tuple[float, float]:
    """The usual fractional part of some numbers, in ±0.5, and how closely they keep to it, from 0 to 1."""
    mean = np.exp(2j * np.pi * position[:: len(position) // 20_000 + 1]).mean()
    return float(np.angle(mean) / (2 * np.pi)), float(np.abs(mean))


def _refined(intervals: Ints, guess: float) -> float:
    """The roundest period that agrees with the intervals near a guess."""
    near = intervals[np.abs(intervals - guess) <= 0.45 * guess]
    usual = float(np.quantile(near, 0.5, method="lower"))
    if np.mean(near == usual) >= 0.8:
        return usual
    mean = float(near.mean())
    doubt = 3 * float(near.std()) / np.sqrt(len(near)) + 5e-4 * mean
    for grain in (DAY, HOUR, 5 * MINUTE, MINUTE, 5 * SECOND, SECOND, 100_000, 10_000, 1000, 100, 10):
        if mean > grain / 2 and abs(round(mean / grain) * grain - mean) <= doubt:
            return float(round(mean / grain) * grain)
    return mean
