"""Regressions of a subsystem's states on recent readings nearby: the readout's, and the baseline."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....protocol.arrays import Floats, Ints
from ....protocol.model.plan import readout_sources
from ...collective import Exchange, Program
from ...estimation.measurements.sensors import DENSE
from ...estimation.output.filter_bank import AGES, LAGS, Bank, bank_matrix, signals
from ..data.cleaning import hold
from ..data.folds import FOLDS
from ..data.training_data import TrainingData
from .least_squares import Moments

MOST_COLUMNS = 32
PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
MEMORIES = ((0, 0), (3, 2), (3, 12), (3, 30), (LAGS, 12))
"""The longest lag and the longest average of each candidate."""
BEND_ROWS = (0, LAGS + 1, LAGS + 3)
"""The bank's rows in which the bends are used: the present, and two averages."""
BEND_PENALTY = 4.0
SHARPNESS = 3
"""Models are averaged with weights of (held-out mean squared error)^-SHARPNESS. Picking one is noisier."""


@dataclass(frozen=True, eq=False)
class Regressors:
    columns: tuple[str, ...]
    values: Floats
    """Scaled by their owners, with blanks held."""


@dataclass(frozen=True, eq=False)
class Regression:
    weights: Floats
    offset: Floats
    held_out: Floats
    """(blocks, rows, states), on the replayed rows."""
    pivot: Floats
    start_doubt: Floats


def gather_readings(data: TrainingData) -> Program[Regressors]:
    """The nearby sensors and inputs that read on most samples; if many, those that say most."""
    spec, name = data.spec, data.name
    mine = {
        "values": np.hstack([hold(data.sensors, data.folds.starts), data.inputs]),
        "presence": data.presence,
    }
    heard = {name: mine, **(yield Exchange(data.spec.others(data.name, 2), mine))}
    columns: dict[str, Floats] = {}
    for source in readout_sources(spec, name):
        subsystem, values, presence = (
            spec.subsystems[source],
            heard[source]["values"],
            heard[source]["presence"],
        )
        for i, column in enumerate(subsystem.sensors + subsystem.inputs):
            if (presence[i] >= DENSE or column in subsystem.inputs) and np.ptp(values[:, i]) > 0:
                columns.setdefault(column, values[:, i])
    names = list(columns)
    if len(names) > MOST_COLUMNS:
        states = np.nan_to_num(data.truth - np.nanmean(data.truth, axis=0))[:, data.hidden]
        states /= np.linalg.norm(states, axis=0) + 1e-12
        says = {c: np.abs(v @ states).max(initial=0) / v.std() for c, v in columns.items()}
        names = sorted(names, key=lambda column: -says[column])[:MOST_COLUMNS]
    return Regressors(tuple(names), np.array([columns[c] for c in names]).reshape(-1, len(data.truth)).T)


def fit_regression(data: TrainingData, readings: Regressors) -> Regression:
    """An average over memories and penalties, with older readings and bends penalised more."""
    values, count = readings.values, len(readings.columns)
    limited = values.clip(0, 1)
    centered = limited - limited.mean(axis=0)
    pivot = np.sum(centered * limited**2, axis=0) / (np.sum(centered**2, axis=0) + 1e-12)
    series = signals(values, pivot)
    ages, bend = np.repeat(AGES, 2 * count), np.tile(np.arange(2 * count) >= count, len(AGES))
    kept = np.flatnonzero(~bend | np.isin(np.arange(len(ages)) // (2 * count), BEND_ROWS))
    ages, bend, averaged = ages[kept], bend[kept], kept >= (LAGS + 1) * 2 * count
    fits = _Fits(data, series, bank_matrix(), kept)
    # An average varies less than its signal, which should not make it cheaper to use.
    variance = np.maximum(fits.variance, 1e-8)
    shape = np.sqrt(1 + ages) * np.where(bend, BEND_PENALTY, 1) * variance[kept % (2 * count)] / variance
    penalties = [
        np.where((ages <= np.where(averaged, longest, lags)) & (bends | ~bend), penalty * shape, np.inf)
        for penalty in PENALTIES
        for lags, longest in MEMORIES
        for bends in (False, True)
    ]
    weights, offset, held_out = fits.average(penalties, SHARPNESS)
    every, start_doubt = np.zeros((len(weights), len(AGES) * 2 * count)), np.zeros(len(AGES) * 2 * count)
    every[:, kept] = weights
    start_doubt[kept] = [
        np.std(fits.replayed[..., i] - fits.replayed[..., newest])
        for i, newest in enumerate(kept % (2 * count))
    ]
    return Regression(every, offset, held_out, pivot, start_doubt)


def lagged_regression(data: TrainingData, readings: Regressors) -> Floats:
    """The held-out estimates of what an engineer would fit instead: ridge on up to ten past samples."""
    count, longest = len(readings.columns), 10
    lags = np.repeat(np.arange(longest + 1), count)
    fits = _Fits(data, readings.values, bank_matrix(longest, ()), np.arange(len(lags)))
    scale = 1 / np.maximum(fits.variance, 1e-8)
    penalties = [
        np.where(lags <= most, penalty * scale, np.inf)
        for most in (0, 2, 5, longest)
        for penalty in (1e-6, 1e-4, 1e-2)
    ]
    return fits.average(penalties, np.inf)[2]


class _Fits:
    """Ridge fits of the states on some features of a filter bank."""

    def __init__(self, data: TrainingData, series: Floats, matrix: Floats, kept: Ints) -> None:
        folds, bank = data.folds, Bank(matrix, series.shape[1])
        self.replayed = np.empty((*folds.replayed.shape, len(kept)))
        # States that are known on different rows, such as lab samples, cannot share their sums.
        known = np.isfinite(data.truth)
        patterns: dict[bytes, list[int]] = {}
        for state in range(known.shape[1]):
            patterns.setdefault(known[:, state].tobytes(), []).append(state)
        usual = known.mean(axis=0) >= DENSE * known.mean(axis=0).max()
        common = usual.any() and known[:, usual].all(axis=1).mean() >= DENSE * known[:, usual].mean()
        groups = [np.flatnonzero(usual).tolist()] if common else []
        groups += [states for states in patterns.values() if not (common and usual[states[0]])]

        def table(states: list[int], rows: Ints) -> Floats:
            features = np.empty((len(rows), len(bank.features)))
            for i, (values, restart) in enumerate(
                zip(series[rows], folds.starts[rows].tolist(), strict=True)
            ):
                bank.push(values, restart)
                features[i] = bank.features
            features = features[:, kept]
            inside = (folds.replayed >= rows[0]) & (folds.replayed <= rows[-1])
            self.replayed[inside] = features[folds.replayed[inside] - rows[0]]
            return np.hstack([features, data.truth[rows][:, states]])

        self._groups = [
            (states, Moments(folds.blocks, partial(table, states), len(kept))) for states in groups
        ]
        self.variance: Floats = self._groups[0][1].without(None)[1].diagonal()[: len(kept)]
        self._states = known.shape[1]

    def average(self, penalties: Sequence[Floats], sharpness: float) -> tuple[Floats, Floats, Floats]:
        """Of the fits' weighted average: (weights, offset) from all rows, and the held-out estimates."""
        fitted = np.zeros((FOLDS + 1, self._states, len(self.variance) + 1))
        for states, moments in self._groups:
            fits = [[moments.ridge(fold, p) for fold in (*range(FOLDS), None)] for p in penalties]
            errors = (
                np.array([sum(moments.squared_error(f, *fit[f]) for f in range(FOLDS)) for fit in fits])
                + 1e-30
            )
            shares = (errors.min(axis=0) / errors) ** sharpness
            for fit, share in zip(fits, shares / shares.sum(axis=0), strict=True):
                fitted[:, states] += share[:, None] * np.array([np.column_stack(pair) for pair in fit])
        weights, offsets = fitted[..., :-1], fitted[..., -1]
        return weights[-1], offsets[-1], self.replayed @ weights[:-1].swapaxes(1, 2) + offsets[:-1, None]
