"""What the held-out blocks say: how to mix the readout, how wide the bands are, what readings are normal."""

import numpy as np

from ...protocol.arrays import Floats, Mask
from ...protocol.model import Band, Screening
from ..estimation.screening import BIAS_MEMORY, SMOOTH_REPEATS
from .record import Record
from .regression import SHARPNESS
from .trial import Trial

WORTH_A_READOUT = 0.97
"""The share of the hidden states' RMSE that a readout must get below to be kept."""
Z95 = 1.959964
NOISE_FREE = 1e-4
LEAST_SPIKE = 0.05


def held_out_truth(record: Record) -> Floats:
    """(blocks, rows, states), NaN where a row is not scored."""
    return np.where(record.folds.settled[..., None], record.truth[record.folds.replayed], np.nan)


def mean_square(errors: Floats, axis: int | tuple[int, ...] = (0, 1)) -> Floats:
    """NaN is skipped, and is the result where there is nothing else."""
    count = np.isfinite(errors).sum(axis=axis)
    return np.where(count > 0, np.nansum(errors**2, axis=axis) / np.maximum(count, 1), np.nan)


def model_share(record: Record, estimates: Floats, regression: Floats, forced: bool) -> Floats | None:
    """The model's share of each reported state, or None where a readout does not pay."""
    truth = held_out_truth(record)
    alone, other = (mean_square(values - truth) + 1e-30 for values in (estimates, regression))
    mixable = np.isfinite(alone + other)
    mixable[list(record.measured.values())] = False
    share = np.where(mixable, 1 / (1 + (alone / other) ** SHARPNESS), 1.0)
    mixed = mean_square(share * estimates + (1 - share) * regression - truth)
    pays = mixed[mixable].sum() < WORTH_A_READOUT**2 * alone[mixable].sum()
    return share if mixable.any() and (pays or forced) else None


def calibrate_band(record: Record, trial: Trial, reported: Floats, share: Floats) -> tuple[Band, Floats]:
    """Bands that hold 95% of the held-out errors, and the share that they do hold."""
    truth, steady = held_out_truth(record), trial.steady_variance.mean(axis=0)[0]
    inflation = np.nan_to_num(
        _typical_95th(((trial.estimates - truth) / Z95) ** 2 / (trial.variance + 1e-30)), nan=1.0
    )
    needed = ((reported - truth) / Z95) ** 2
    excess = share**2 * inflation * np.maximum(trial.variance - trial.steady_variance, 0)
    variance = np.maximum(_typical_95th(needed - excess), 0.1 * _typical_95th(needed))
    variance = np.where(np.isfinite(variance), variance, steady)
    inside = np.where(np.isnan(needed), np.nan, needed <= variance + excess)
    sensed = list(record.own_sensors)
    variance[sensed] = steady[sensed]
    inside[..., sensed] = np.where(np.isnan(needed), np.nan, needed <= inflation * trial.variance)[
        ..., sensed
    ]
    return Band(variance, np.minimum(inflation, 1e12)), mean_square(inside)


def normal_readings(record: Record, trial: Trial) -> Screening:
    limits = [
        _limits(trial.innovations[..., i], record.folds.settled, column[np.isfinite(column)])
        for i, column in enumerate(record.sensors.T)
    ]
    std, spike, bias, frozen = np.ascontiguousarray(np.reshape(limits, (-1, 4)).T)
    return Screening(std, spike, bias, frozen, record.presence[: len(limits)])


def _typical_95th(values: Floats) -> Floats:
    """Each state's 95th percentile. A block that the others do not cover is kept from setting it alone."""
    result = np.full(values.shape[-1], np.nan)
    for state in range(len(result)):
        blocks = [known for block in values[..., state] if len(known := block[np.isfinite(block)])]
        if blocks:
            result[state] = np.quantile(np.concatenate(blocks), 0.95)
    return result


def _limits(innovations: Floats, settled: Mask, readings: Floats) -> tuple[float, float, float, float]:
    """A limit lies well beyond the third largest of its kind, so a fault or two in the history does not blunt it."""
    normal = innovations[settled & np.isfinite(innovations)]
    if len(normal) < 5:
        return 0.1, np.inf, np.inf, np.inf
    sizes = np.abs(normal)
    std = max(float(np.quantile(sizes, 0.95)) / Z95, 1e-6)
    spike = max(6 * std, 1.5 * _third_largest(sizes), LEAST_SPIKE)
    bias, drift = 0.0, []
    for innovation in normal.clip(-spike, spike).tolist():
        bias += (innovation - bias) / BIAS_MEMORY
        drift.append(abs(bias))
    bias_limit = max(
        5 * std / (2 * BIAS_MEMORY - 1) ** 0.5, 1.5 * float(np.quantile(drift, 0.95)), NOISE_FREE
    )
    runs = np.diff(np.flatnonzero(np.diff(readings, prepend=np.nan, append=np.nan) != 0))
    frozen = (
        max(SMOOTH_REPEATS, 3 * _third_largest(runs) - 1) if std > NOISE_FREE and len(runs) > 10 else np.inf
    )
    return std, spike, bias_limit, frozen


def _third_largest(values: Floats | Mask) -> float:
    return float(np.sort(values)[-min(3, len(values))])
