"""What an estimator carries from sample to sample, and its form in a checkpoint, which is a stored format."""

import numpy as np

from ...protocol.arrays import Arrays, Floats
from ...protocol.errors import ModelError
from ...protocol.model.plan import Assignment
from .arrival_cost.covariance import ArrivalCost
from .arrival_cost.step_changes import StepChanges
from .late_peers import LatePeers
from .measurements.relifting import Relifting
from .measurements.screening import Measurements
from .mhe.window import Window
from .output.bands import Output
from .output.input_sensitivity import InputSensitivity
from .output.lab_correction import LabCorrection


class EstimatorState:
    assignment: Assignment
    number: int
    fresh: bool
    """The next sample starts from the initial prior."""
    measurements: list[Measurements]
    reliftings: list[Relifting | None]
    window: Window
    late: LatePeers
    arrival_cost: ArrivalCost
    step_changes: StepChanges
    solution: Floats
    output: Output
    sensitivity: InputSensitivity
    labs: list[LabCorrection]

    def snapshot(self) -> Arrays:
        late, measurements = self.late, self.measurements
        counters = [self.number, self.fresh, late.samples, late.held_for]
        return {
            "counters": np.array(counters, dtype=np.float64),
            "slots": self.window.recent().copy(),
            "solution": self.solution[: self.window.layout.carried].copy(),
            "extra_variance": np.concatenate([each.extra_variance for each in measurements]),
            "steps": self.step_changes.memory(),
            "sensitivity": self.sensitivity.memory(),
            **self.arrival_cost.snapshot(),
            **{f"intake{i}": each.memory() for i, each in enumerate(measurements)},
            **{f"intake{i}_inputs": each.past_inputs() for i, each in enumerate(measurements)},
            **{f"relifting{i}": each.memory() for i, each in enumerate(self.reliftings) if each},
            **{f"lab{i}": lab.memory() for i, lab in enumerate(self.labs)},
            **{f"readout{i}": readout.memory() for i, (readout, _) in enumerate(self.output.readouts)},
        }

    def restore(self, snapshot: Arrays) -> None:
        own = self.snapshot()
        # A checkpoint of format 1 lacks these, and they start afresh.
        later = [key for key in own if key in ("sensitivity", "pending") or key.endswith("_inputs")]
        snapshot = {**{key: own[key] for key in later}, **snapshot}
        own["sensitivity"] = snapshot["sensitivity"].astype(np.float64).ravel()
        given, expected = ({k: (a.shape, a.dtype) for k, a in s.items()} for s in (snapshot, own))
        # Only the screens' memory holds NaN: for a reading that has not come yet.
        if given != expected or not all(
            np.isfinite(a).all() for k, a in snapshot.items() if "intake" not in k
        ):
            raise ModelError(f"the saved state does not fit the estimator of {self.assignment.name!r}.")

        late, extra = self.late, iter(snapshot["extra_variance"].tolist())
        self.number, fresh, late.samples, late.held_for = map(int, snapshot["counters"])
        self.fresh, self.solution = bool(fresh), snapshot["solution"].copy()
        self.window.recent()[:] = snapshot["slots"]
        self.arrival_cost.restore(snapshot)
        self.step_changes.recall(snapshot["steps"])
        self.sensitivity.recall(snapshot["sensitivity"], self.window.layout)
        for i, each in enumerate(self.measurements):
            each.extra_variance = [next(extra) for _ in each.sensors]
            each.recall(snapshot[f"intake{i}"], snapshot[f"intake{i}_inputs"])
        for i, lab in enumerate(self.labs):
            lab.recall(snapshot[f"lab{i}"])
        for i, relifting in enumerate(self.reliftings):
            if relifting:
                relifting.recall(snapshot[f"relifting{i}"])
        for i, (readout, _) in enumerate(self.output.readouts):
            readout.recall(snapshot[f"readout{i}"])
