"""An estimator's state as arrays, for a checkpoint. The keys and shapes are a stored format."""

from typing import TYPE_CHECKING

import numpy as np

from ...protocol.arrays import Arrays
from ...protocol.errors import ModelError

if TYPE_CHECKING:
    from .estimator import WindowEstimator


def take(estimator: "WindowEstimator") -> Arrays:
    late, measurements = estimator.late, estimator.measurements
    counters = [estimator.number, estimator.fresh, late.samples, late.held_for]
    return {
        "counters": np.array(counters, dtype=np.float64),
        "slots": estimator.window.recent().copy(),
        "solution": estimator.solution[: estimator.window.layout.carried].copy(),
        "extra_variance": np.concatenate([each.extra_variance for each in measurements]),
        "steps": estimator.step_changes.memory(),
        "sensitivity": estimator.sensitivity.memory(),
        **estimator.arrival_cost.snapshot(),
        **{f"intake{i}": each.memory() for i, each in enumerate(measurements)},
        **{f"intake{i}_inputs": each.past_inputs() for i, each in enumerate(measurements)},
        **{f"readout{i}": readout.memory() for i, (readout, _) in enumerate(estimator.output.readouts)},
    }


def restore(estimator: "WindowEstimator", snapshot: Arrays) -> None:
    own = take(estimator)
    # A checkpoint of format 1 lacks these, and they start afresh.
    later = [key for key in own if key in ("sensitivity", "pending") or key.endswith("_inputs")]
    snapshot = {**{key: own[key] for key in later}, **snapshot}
    own["sensitivity"] = snapshot["sensitivity"].astype(np.float64).ravel()
    given, expected = ({k: (a.shape, a.dtype) for k, a in s.items()} for s in (snapshot, own))
    # Only the screens' memory holds NaN: for a reading that has not come yet.
    if given != expected or not all(np.isfinite(a).all() for k, a in snapshot.items() if "intake" not in k):
        raise ModelError(f"the saved state does not fit the estimator of {estimator.assignment.name!r}.")

    late, extra = estimator.late, iter(snapshot["extra_variance"].tolist())
    estimator.number, fresh, late.samples, late.held_for = map(int, snapshot["counters"])
    estimator.fresh, estimator.solution = bool(fresh), snapshot["solution"].copy()
    estimator.window.recent()[:] = snapshot["slots"]
    estimator.arrival_cost.restore(snapshot)
    estimator.step_changes.recall(snapshot["steps"])
    estimator.sensitivity.recall(snapshot["sensitivity"], estimator.window.layout)
    for i, each in enumerate(estimator.measurements):
        each.extra_variance = [next(extra) for _ in each.sensors]
        each.recall(snapshot[f"intake{i}"], snapshot[f"intake{i}_inputs"])
    for i, (readout, _) in enumerate(estimator.output.readouts):
        readout.recall(snapshot[f"readout{i}"])
