"""Learn how each lab state is best corrected, by running its bias filters over the held-out blocks."""

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.labs import LabSettings
from ...estimation.output.bias_filters import UNTRAINED, BiasFilters
from ...estimation.output.lab_correction import DEFAULT_INTERVAL
from ..data.labs import SPARSE
from ..data.training_data import TrainingData
from .calibration import held_out_truth

LEAST_RESULTS = 5
OPTIMISM = 20
"""The same few results chose the model's settings, which is taken to use up about this many of them."""


def lab_settings(
    data: TrainingData, means: Floats, held_out: tuple[Floats, Floats] | None = None
) -> LabSettings | None:
    """`held_out` is the estimates, (blocks, rows, states), and each state's usual variance."""
    if not data.labs:
        return None
    found = []
    for state, _, _ in data.labs:
        gaps = np.diff(np.flatnonzero(np.isfinite(data.truth[:, state])))
        sparse = gaps[gaps >= SPARSE]
        interval = float(np.median(sparse)) if sparse.sum() > 0.3 * gaps.sum() else DEFAULT_INTERVAL
        errors, count, variance = UNTRAINED, 1.0, 0.0
        if held_out:
            estimates, usual = held_out[0][..., state], float(held_out[1][state])
            filters = BiasFilters(float(means[state]), interval, usual * UNTRAINED, usual, 1)
            for truth, block in zip(held_out_truth(data)[..., state], estimates, strict=True):
                filters = BiasFilters(filters.mean, interval, filters.errors, filters.variance, filters.count)
                due = 0.0
                # A history that has the state on every row is thinned, as a laboratory would.
                for row in np.flatnonzero(np.isfinite(truth)).tolist():
                    if row >= due:
                        filters.update(row, float(truth[row]), float(block[row]), usual, usual)
                        due = row + 0.9 * interval
            if filters.count > LEAST_RESULTS:
                count = filters.count
                errors, variance = filters.errors, filters.variance * (1 + OPTIMISM / filters.count)
        found.append((interval, errors, count, variance))
    states, sensors, held = np.array(data.labs, dtype=np.int64).T.copy()
    return LabSettings(
        states, sensors, held, *(np.array(each, dtype=np.float64) for each in zip(*found, strict=True))
    )
