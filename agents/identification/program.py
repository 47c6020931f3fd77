"""An agent's whole identification, from its columns to its model."""

from dataclasses import replace

import numpy as np

from ...protocol.arrays import Floats, Ints
from ...protocol.model import Assessment, SubsystemModel
from ...protocol.spec import PlantSpec
from ..collective import Program, Progress
from .assessing import assess
from .fitting import Snapshots
from .record import Record
from .search import WIDEST, Search
from .settings import Settings, Space
from .trial import bare_model, error_radius

STABLE = 1 - 1e-5
WHOLE_PLANT = 32
"""As a last resort, regions grow until they cover a plant of up to this many subsystems."""
COVARIANCE_HOPS = 4
"""Covariances are stored at least this far out, so that a model also serves a wider overlap."""


def identify_subsystem(spec: PlantSpec, name: str, values: Floats, steps: Ints) -> Program[SubsystemModel]:
    """`values` holds the subsystem's `columns`, and `steps` is the table's."""
    yield Progress("lifting", 0.0)
    record = Record(spec, name, values, steps)
    search = Search(record)
    ranked = yield from search.run()
    yield Progress("checking stability", 0.7)
    settings, part = yield from _stabilise(search, ranked)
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


def _stabilise(search: Search, ranked: list[Settings]) -> Program[tuple[Settings, SubsystemModel]]:
    """The best settings with the least overlap that is stable; failing that, more regularised ones."""
    best, pin = ranked[0], search.space.pin
    heavier = [pin(best, ridge=r, lift_ridge=max(best.lift_ridge, r)) for r in (1e-4, 1e-2, 1e-1, 1.0)]
    candidates = list(dict.fromkeys([*ranked[:3], *(c for c in heavier if c.ridge > best.ridge)]))
    fixed, tried = search.record.spec.estimator.overlap is not None, []
    small = len(search.record.spec.subsystems) <= WHOLE_PLANT
    for settings in candidates:
        snapshots, overlap = (yield from search.snapshots(settings.lift_level)), search.overlap
        widest = np.inf if settings is candidates[-1] and small else WIDEST
        hops = 0
        while True:
            if hops < max(2 * overlap, 1):
                hops = max(2 * overlap, COVARIANCE_HOPS)
                (dynamics,) = yield from snapshots.fit_with_spread(settings, [None], hops)
            radius = yield from error_radius(snapshots, dynamics, overlap)
            tried.append(
                (settings, replace(bare_model(snapshots, dynamics, overlap), spectral_radius=radius))
            )
            # A plant that is exactly linear and slow keeps its true model, margin or not.
            if radius < (1 if len(ranked) == 1 else STABLE):
                return tried[-1]
            if fixed or overlap >= widest or not (yield from search.can_widen(overlap)):
                break
            overlap += max(1, overlap // 2)
    return min(tried, key=lambda attempt: attempt[1].spectral_radius)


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
