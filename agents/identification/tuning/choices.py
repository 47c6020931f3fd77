"""The settings that a model was fitted with, in the words that `identify` prints."""

from ....protocol.model.plant_model import SubsystemModel
from ..fit.algorithm_1 import Snapshots
from ..fit.settings import Settings, Space


def describe_choices(
    snapshots: Snapshots, settings: Settings, space: Space, part: SubsystemModel
) -> tuple[tuple[str, str], ...]:
    subsystem = snapshots.data.subsystem

    def told(words: str, given: bool) -> str:
        return f"{words} (from the spec)" if given else words

    choices = {"lifting": told(", ".join(part.states.functions) or "none", subsystem.lifting is not None)}
    if subsystem.inputs:
        lifts = ", ".join(part.inputs.functions) or "none"
        choices["input_lifting"] = told(lifts, subsystem.input_lifting is not None)
    if snapshots.data.spec.identification.fit == "pinv":
        return (*choices.items(), ("fit", told("pseudo-inverse", True)))
    used = {
        "delays": subsystem.inputs,
        "ridge": True,
        "lift_ridge": part.states.added or part.inputs.added,
        "hidden_ridge": True,
    }
    for key in filter(used.get, used):
        choices[key] = told(f"{getattr(settings, key):g}", key in space.given)
    of_residuals = f"{settings.noise_factor:g} × the residuals' covariance"
    choices["process_noise"] = told("given", True) if subsystem.weights.process_noise else of_residuals
    choices["readout"] = "mixed with a regression on recent readings" if part.readout else "the model alone"
    return tuple(choices.items())
