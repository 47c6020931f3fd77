"""How much of each reported state comes from the model, and how much from the readout's regression."""

import numpy as np

from ....protocol.arrays import Floats
from ....protocol.model.readout import Readout
from ..data.training_data import TrainingData
from ..fit.readout import SHARPNESS, Regressors, fit_regression
from .calibration import held_out_truth, mean_square

WORTH_A_READOUT = 0.97
"""The share of the hidden states' RMSE that a readout must get below to be kept."""


def with_readout(
    data: TrainingData, readings: Regressors, estimates: Floats
) -> tuple[Readout | None, Floats]:
    """The readout, if it is allowed and pays, and the held-out estimates as they are then reported."""
    wanted = data.spec.identification
    allowed = wanted.readout or (wanted.readout is None and wanted.fit != "pinv" and wanted.tune)
    if not (allowed and readings.columns and data.hidden.any()):
        return None, estimates
    regression = fit_regression(data, readings)
    share = model_share(data, estimates, regression.held_out, bool(wanted.readout))
    if share is None:
        return None, estimates
    weights, offset = (1 - share)[:, None] * regression.weights, (1 - share) * regression.offset
    readout = Readout(readings.columns, regression.pivot, share, weights, offset, regression.start_doubt)
    return readout, share * estimates + (1 - share) * regression.held_out


def model_share(data: TrainingData, estimates: Floats, regression: Floats, forced: bool) -> Floats | None:
    """The model's share of each reported state, or None where a readout does not pay."""
    truth = held_out_truth(data)
    alone, other = (mean_square(values - truth) + 1e-30 for values in (estimates, regression))
    mixable = np.isfinite(alone + other)
    mixable[list(data.measured.values())] = False
    share = np.where(mixable, 1 / (1 + (alone / other) ** SHARPNESS), 1.0)
    mixed = mean_square(share * estimates + (1 - share) * regression - truth)
    pays = mixed[mixable].sum() < WORTH_A_READOUT**2 * alone[mixable].sum()
    return share if mixable.any() and (pays or forced) else None
