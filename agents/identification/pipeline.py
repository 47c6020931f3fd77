"""An agent's whole identification, from its columns to its model."""

from dataclasses import replace

from ...protocol.arrays import Floats, Ints
from ...protocol.model.plant_model import Assessment, SubsystemModel
from ...protocol.spec.plant_spec import PlantSpec
from ..collective import Program, Progress
from .data.training_data import TrainingData
from .fit.algorithm_1 import Snapshots
from .fit.settings import Settings, Space
from .tuning.search import Search
from .tuning.stabilising import stabilise
from .validation.assessment import assess


def identify_subsystem(spec: PlantSpec, name: str, values: Floats, steps: Ints) -> Program[SubsystemModel]:
    """`values` holds the subsystem's `columns`, and `steps` is the table's."""
    yield Progress("lifting", 0.0)
    record = TrainingData(spec, name, values, steps)
    search = Search(record)
    ranked = yield from search.run()
    yield Progress("checking stability", 0.7)
    settings, part = yield from stabilise(search, ranked)
    snapshots = yield from search.snapshots(settings.lift_level)

    warnings = record.warnings + snapshots.warnings
    if not part.spectral_radius < 1:
        warnings.append(
            "No overlap or setting that the spec allows is stable, so estimating will be refused. "
            "Leave overlap, fit, the ridges and the noise levels to koopmesh."
        )
    if spec.identification.assess:
        part = yield from assess(snapshots, settings, part)
    found = part.assessment or Assessment.unmeasured(len(record.hidden))
    choices = _choices(snapshots, settings, search.space, part)
    yield Progress("done", 1.0)
    return replace(part, assessment=replace(found, choices=choices + found.choices, warnings=tuple(warnings)))


def _choices(
    snapshots: Snapshots, settings: Settings, space: Space, part: SubsystemModel
) -> tuple[tuple[str, str], ...]:
    subsystem = snapshots.record.subsystem

    def told(words: str, given: bool) -> str:
        return f"{words} (from the spec)" if given else words

    choices = {"lifting": told(", ".join(part.states.functions) or "none", subsystem.lifting is not None)}
    if subsystem.inputs:
        lifts = ", ".join(part.inputs.functions) or "none"
        choices["input_lifting"] = told(lifts, subsystem.input_lifting is not None)
    if snapshots.record.spec.identification.fit == "pinv":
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
