"""What is compared: the plants, the models of each, and the weights that they are run with."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from ...agents.estimation import configure
from ...plant.simulators import make_simulator, reactors
from ...plant.simulators.simulator import Datasets
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.spec.spec_file import parse_spec
from ..runners.in_process import identify_in_process
from .baseline import linearised_reactors


class ModelKind(Enum):
    PAPER = "Algorithm 1, lifted sensors"
    PLAIN = "Algorithm 1, plain sensors"
    LINEARISED = "Taylor linearisation"
    DEFAULT = "default identification"


class Weighting(Enum):
    COVARIANCES = "printed, as covariances"
    COSTS = "printed, as cost weights"
    OWN = "the model's own"


class Setting(NamedTuple):
    fit: ModelKind
    weights: Weighting


PRINTED = {
    "cstr": {"initial_covariance": 0.01, "process_noise": 0.1, "sensor_noise": 0.001},
    "soil": {"initial_covariance": 0.1, "process_noise": 0.01, "sensor_noise": 0.6},
}
PUBLISHED = {
    ModelKind.PAPER: (0.0135, 0.1858),
    ModelKind.PLAIN: (0.0135, 0.1858),
    ModelKind.LINEARISED: (1.5204, 0.0653),
}
"""The paper's Table 2, for the reactors: RMSE, and seconds a step."""

_EVERY = ("partitioned", "iterative", "overlap", "centralized")
_PAIR = ("partitioned", "centralized")
_PRINTED = (Weighting.COVARIANCES, Weighting.COSTS)
USUAL_METHODS: dict[str, dict[Setting, tuple[str, ...]]] = {
    "cstr": {
        **{Setting(ModelKind.PAPER, weights): _EVERY for weights in _PRINTED},
        Setting(ModelKind.PAPER, Weighting.OWN): _PAIR,
        **{
            Setting(fit, weights): _PAIR
            for fit in (ModelKind.PLAIN, ModelKind.LINEARISED)
            for weights in Weighting
        },
        Setting(ModelKind.DEFAULT, Weighting.OWN): _EVERY,
    },
    "soil": {
        **{Setting(ModelKind.PAPER, weights): _PAIR for weights in Weighting},
        Setting(ModelKind.DEFAULT, Weighting.OWN): _EVERY,
    },
}
"""The methods that each setting gets unless others are asked for."""
USUAL_SEEDS = {"cstr": 10, "soil": 1}


@dataclass(frozen=True)
class Case:
    """One seeded run of a plant."""

    plant: str
    variant: str
    """The reactors' noise, or the soil's irrigation."""
    seed: int

    @property
    def title(self) -> str:
        if self.plant == "cstr":
            return f"Four reactors, {self.variant} noise"
        return f"Soil column, {self.variant} irrigation"


def simulate(case: Case) -> tuple[PlantSpec, Datasets]:
    """The reactors' test set starts from the state in the paper's Table 1."""
    if case.plant == "soil":
        simulator = make_simulator("soil", seed=case.seed, irrigation=case.variant)
        return simulator.spec, simulator.datasets()
    simulator = make_simulator("cstr", seed=case.seed, noise=case.variant)
    return simulator.spec, simulator.datasets()._replace(test=simulator.test_from(reactors.TABLE_1_STATE))


def build(case: Case, fit: ModelKind, spec: PlantSpec, data: Datasets) -> PlantModel:
    if fit is ModelKind.DEFAULT:
        return identify_in_process(spec, data.train)
    document = dict(spec.document)
    if case.plant == "cstr":
        guess = dict(zip(spec.states, reactors.TABLE_1_GUESS.tolist(), strict=True))
        document["subsystems"] = {
            name: {**table, "initial_guess": {state: guess[state] for state in table["states"]}}
            for name, table in document["subsystems"].items()
        }
    if fit is ModelKind.LINEARISED:
        return linearised_reactors(parse_spec(document, spec.source), data.train, case.variant)
    document["identification"] = {"fit": "pinv", "lift_sensors": fit is ModelKind.PAPER}
    model = identify_in_process(parse_spec(document, spec.source), data.train)
    # The paper uses every reading, however far it lies from the prediction.
    return replace(
        model, subsystems={n: replace(part, screening=None) for n, part in model.subsystems.items()}
    )


def weighted(model: PlantModel, plant: str, weights: Weighting, method: str) -> PlantModel:
    if weights is Weighting.OWN:
        return configure(model, method=method)
    power = 1 if weights is Weighting.COVARIANCES else -1
    return configure(model, method=method, **{key: value**power for key, value in PRINTED[plant].items()})
