"""Read back the settings that a model was fitted with, so that it can be fitted again without the search."""

from collections import Counter, defaultdict

from ....protocol.errors import ModelError
from ....protocol.model.plant_model import PlantModel
from ..fit.settings import LIFT_LEVELS, RELIFTED, Chosen, Settings, Space, input_lifts, state_lifts

_NUMBERS = {
    "delays": "delays",
    "ridge": "ridge",
    "lift_ridge": "lift_ridge",
    "hidden_ridge": "hidden_ridge",
    "process_noise": "noise_factor",
}
"""The choices whose words begin with a number, and the setting that it is."""


def chosen_for(model: PlantModel) -> Chosen:
    """Where a few subsystems were regularised to make them stable, these are the settings of the rest."""
    told: defaultdict[str, Counter[float]] = defaultdict(Counter)
    for part in model.subsystems.values():
        if not (part.assessment and part.assessment.choices):
            raise _unknown()
        for choice, words in part.assessment.choices:
            if choice in _NUMBERS and words[:1].isdigit():
                told[_NUMBERS[choice]][float(words.split()[0])] += 1
    values = {key: counts.most_common(1)[0][0] for key, counts in told.items()}
    settings = Settings(_lift_level(model), int(values.pop("delays", 0)), **values)
    return Chosen(Space(model.spec).pin(settings), model.overlap)


def _lift_level(model: PlantModel) -> int:
    spec, space, parts = model.spec, Space(model.spec), model.subsystems.values()
    if (space.closed and space.nonlinear) or any(
        part.dynamics.remainder or part.sensor_curves is not None for part in parts
    ):
        return RELIFTED
    for level in (*range(LIFT_LEVELS), RELIFTED):
        if all(
            part.states.functions == state_lifts(subsystem, level)
            and (not subsystem.inputs or part.inputs.functions == input_lifts(subsystem, level))
            for part, subsystem in zip(parts, spec.subsystems.values(), strict=True)
        ):
            return level
    raise _unknown()


def _unknown() -> ModelError:
    return ModelError(
        "The model does not say with which settings it was learned, as one made from your own matrices "
        "does not. Learn one with koopmesh identify."
    )
