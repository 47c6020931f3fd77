"""Load a stored model and apply the command's options to it, in the same way for every role."""

from dataclasses import replace
from pathlib import Path

from ...agents.estimation import check_stability, configure
from ...protocol.model.model_file import load_model
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.data_options import data_keys, parse_data_options
from ...protocol.spec.section import Section
from ...protocol.spec.spec_file import load_tags
from .options import EstimatorOptions, SpecOptions


def open_model(folder: Path, estimator: EstimatorOptions, check: bool = False) -> PlantModel:
    """`check` reads the whole model and refuses an unstable estimator. One process of a run does that."""
    model = configure(load_model(folder), **vars(estimator))
    if check:
        check_stability(model)
    return model


def with_settings(model: PlantModel, settings: SpecOptions) -> PlantModel:
    """They change no estimator, so the model keeps its identity, and a role without them still belongs."""
    spec = model.spec
    if settings.data:
        keys = {**spec.document.get("data", {}), **data_keys(settings.data)}
        spec = replace(spec, data=parse_data_options(Section({"data": keys}, "--data")))
    if settings.tags:
        spec = replace(spec, tags=load_tags(settings.tags, spec))
    return replace(model, spec=spec)
