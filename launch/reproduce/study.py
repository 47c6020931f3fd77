"""Run every case: simulate it, build its models, and estimate with each setting and method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...plant.simulators.simulator import Datasets
from ...protocol.arrays import Floats
from ...protocol.spec.plant_spec import PlantSpec
from .cases import USUAL_METHODS, Case, ModelKind, Setting, build, simulate, weighted
from .trial import Performance, estimate, open_loop, rmse
from .workers import run_all, workers


class Run(NamedTuple):
    setting: Setting
    method: str


@dataclass(frozen=True, eq=False)
class CaseResult:
    """All that came of one case."""

    case: Case
    spec: PlantSpec
    data: Datasets
    samples: int
    """Of the test set, that were estimated."""
    predictions: dict[ModelKind, Floats]
    """Open loop, over the validation set."""
    outcomes: dict[Run, Performance]

    @property
    def span(self) -> Floats:
        return np.asarray(np.ptp(self.data.train.select(self.spec.states), axis=0))

    @property
    def truth(self) -> Floats:
        return self.data.test.select(self.spec.states)[: self.samples]

    @property
    def mean_rmse(self) -> float:
        """Of the training mean, taken as the estimate."""
        mean = self.data.train.select(self.spec.states).mean(axis=0)
        return rmse(np.tile(mean, (self.samples, 1)), self.truth, self.span)

    def open_loop_rmse(self, fit: ModelKind) -> float:
        return rmse(self.predictions[fit], self.data.validate.select(self.spec.states), self.span)


def run_study(cases: Sequence[Case], methods: Sequence[str], samples: int | None) -> list[CaseResult]:
    """Without `methods`, each setting gets its usual ones."""
    runs = {
        case: [
            Run(setting, m) for setting, usual in USUAL_METHODS[case.plant].items() for m in methods or usual
        ]
        for case in cases
    }
    fits = {case: list(dict.fromkeys(run.setting.fit for run in runs[case])) for case in cases}
    with workers() as pool:
        plants = run_all(pool, "Simulating", {case: partial(simulate, case) for case in cases})
        building = {
            (case, fit): partial(build, case, fit, *plants[case]) for case in cases for fit in fits[case]
        }
        models = run_all(pool, "Identifying", building)
        estimating = {
            (case, run): partial(
                estimate,
                weighted(models[case, run.setting.fit], case.plant, run.setting.weights, run.method),
                plants[case][1].test,
                samples,
            )
            for case in cases
            for run in runs[case]
        }
        outcomes = run_all(pool, "Estimating", estimating)
    return [
        CaseResult(
            case,
            spec,
            data,
            min(samples or len(data.test), len(data.test)),
            {fit: open_loop(models[case, fit], data.validate) for fit in fits[case]},
            {run: outcomes[case, run] for run in runs[case]},
        )
        for case, (spec, data) in plants.items()
    ]
