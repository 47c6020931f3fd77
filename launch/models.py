"""A stored model, as every role of a run sees it."""

from pathlib import Path

from ..agents.estimation import check_stability, configure
from ..protocol.model import Model
from ..protocol.model_file import load_model
from .options import EstimatorOptions


def open_model(folder: Path, estimator: EstimatorOptions, check: bool = False) -> Model:
    """`check` reads the whole model and refuses an unstable estimator. One process of a run does that."""
    model = configure(load_model(folder), **vars(estimator))
    if check:
        check_stability(model)
    return model
