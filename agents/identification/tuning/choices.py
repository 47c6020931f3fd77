"""The settings that a model was fitted with, in the words that `identify` prints."""

from collections.abc import Sequence

import numpy as np

from ....protocol.model.plant_model import SubsystemModel
from ....protocol.model.readout import Readout
from ..fit.algorithm_1 import Snapshots
from ..fit.settings import Settings, Space


def describe_kind(part: SubsystemModel, gain: float | None) -> str:
    """`gain` is the linear model's held-out error over this one's."""
    parts = []
    if remainder := part.dynamics.remainder:
        factors = np.count_nonzero(remainder.terms < len(remainder.middle), axis=0)
        products = np.count_nonzero(factors > 1)
        parts.append(f"{products} product{'s' if products > 1 else ''}" if products else "the spec's lifts")
    if part.sensor_curves is not None:
        curved = np.count_nonzero(np.diff(part.sensor_curves, axis=1).any(axis=(1, 2)))
        parts.append(f"{curved} curved sensor{'s' if curved > 1 else ''}")
    kind = f"nonlinear ({', '.join(parts)})" if parts else "linear"
    return kind if gain is None else f"{kind}, {1 / gain:.1%} of a plain linear fit's estimation error"


def describe_choices(
    snapshots: Snapshots, settings: Settings, space: Space, part: SubsystemModel
) -> tuple[tuple[str, str], ...]:
    subsystem = snapshots.data.subsystem

    def told(words: str, given: bool) -> str:
        return f"{words} (from the spec)" if given else words

    choices = {
        "lifting": told(
            ", ".join(subsystem.lifting or part.states.functions) or "none", subsystem.lifting is not None
        )
    }
    if subsystem.inputs:
        lifts = ", ".join(subsystem.input_lifting or part.inputs.functions) or "none"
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
    choices["readout"] = describe_readout(part.readout, subsystem.states)
    return tuple(choices.items())


def describe_readout(readout: Readout | None, states: Sequence[str]) -> str:
    if readout is None or (readout.share == 1).all():
        return "the model alone"
    nonlinear = readout.network.output.any(axis=(0, 2)) if readout.network else np.zeros(len(states), bool)
    kinds = {"a linear regression": (readout.share < 1) & ~nonlinear, "a neural network": nonlinear}
    return "mixed with " + ", and with ".join(
        f"{kind} for {_some([states[i] for i in np.flatnonzero(chosen).tolist()])}"
        for kind, chosen in kinds.items()
        if chosen.any()
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} states"
