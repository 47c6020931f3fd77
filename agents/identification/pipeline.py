"""The course of one agent's identification, in the order of docs/method.md.

1. Clean and scale the history.                                    data/
2. Choose the settings, fitting each by the paper's Algorithm 1.   tuning/search.py, fit/
3. Fit the model, and make its error dynamics stable.              tuning/stabilising.py
4. Validate it on held-out blocks, for its readout and its bands.  validation/
"""

from dataclasses import replace

from ...protocol.arrays import Floats, Ints
from ...protocol.model.plant_model import Assessment, SubsystemModel
from ...protocol.spec.plant_spec import PlantSpec
from ..collective import Program, Progress
from .data.training_data import TrainingData
from .fit.settings import Chosen
from .tuning.choices import describe_choices, describe_kind
from .tuning.search import Search
from .tuning.stabilising import stabilise
from .validation.assessment import assess
from .validation.lab_settings import lab_settings


def identify_subsystem(
    spec: PlantSpec, name: str, values: Floats, steps: Ints, chosen: Chosen | None = None
) -> Program[SubsystemModel]:
    """`values` holds the subsystem's `columns`, and `steps` is the table's. `chosen` spares the search."""
    yield Progress("lifting", 0.0)
    data = TrainingData(spec, name, values, steps)
    search = Search(data, chosen)
    ranked = yield from search.run()
    yield Progress("checking stability", 0.7)
    settings, part = yield from stabilise(search, ranked)
    snapshots = yield from search.snapshots(settings.lift_level)

    if snapshots.sensor_curves is not None:
        # From here on, every reading has been through its curve.
        data.sensors = snapshots.sensors

    warnings = data.warnings + snapshots.warnings
    if not part.spectral_radius < 1:
        warnings.append(
            "No overlap or setting that the spec allows is stable, so estimating will be refused. "
            "Leave overlap, fit, the ridges and the noise levels to koopmesh."
        )
    if spec.identification.assess:
        part = yield from assess(snapshots, settings, part)
    else:
        part = replace(part, labs=lab_settings(data, part.dynamics.mean))
    found = part.assessment or Assessment.unmeasured(len(data.hidden))
    kind = ("model", describe_kind(part, search.gain(settings) if settings.nonlinear else None))
    choices = (kind, *describe_choices(snapshots, settings, search.space, part))
    yield Progress("done", 1.0)
    return replace(part, assessment=replace(found, choices=choices + found.choices, warnings=tuple(warnings)))
