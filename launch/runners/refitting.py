"""Fit a model again with its own settings, and set it beside the old one on the data's last rows."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from ...agents.estimation import check_stability
from ...agents.identification import prepare_history
from ...agents.identification.data.cleaning import check_history, drop_wild_values
from ...agents.identification.fit.settings import Chosen
from ...agents.identification.tuning.earlier import chosen_for
from ...coordinator.identification import StageBar
from ...coordinator.scores.old_and_new import describe_old_and_new
from ...protocol.arrays import Floats
from ...protocol.errors import DataError, ModelError
from ...protocol.model.model_file import check_model_destination, load_model, save_model
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.table import Table
from ..wiring.models import with_settings
from ..wiring.options import SpecOptions
from ..wiring.sources import read_history_files
from .in_process import Mesh, identify_prepared

HELD_OUT = 0.2
LEAD_IN = 500
"""Rows before the held-out ones on which both estimators settle."""
OCCASIONAL = 0.1
"""A sensor that changes on fewer than this share of the rows carries lab results."""

log = logging.getLogger(__name__)


def refit_here(
    folder: Path, data: Sequence[Path], out: Path, settings: SpecOptions
) -> tuple[PlantModel, str]:
    """The saved model, and the comparison to print."""
    old = load_model(folder)
    if out.exists() and out.samefile(folder):
        raise ModelError(
            f"{out}: this is the model that is being refitted, which is kept. Choose another --out."
        )
    check_model_destination(out)
    chosen, spec = chosen_for(old), old.spec
    table = read_history_files(replace(with_settings(old, settings).spec, sample_period=old.period), data)
    for note in table.notes:
        log.info("%s", note)
    table = prepare_history(spec, replace(table, period=old.period or table.period), later=True)
    new = _fit(spec, table, chosen)
    comparison = _compare(old, table, chosen)
    save_model(new, out)
    return new, comparison


def _fit(spec: PlantSpec, table: Table, chosen: Chosen) -> PlantModel:
    first = next(iter(spec.subsystems))
    with closing(StageBar()) as bar:
        return identify_prepared(
            spec,
            table,
            lambda name, step: bar.show(step.stage, step.fraction) if name == first else None,
            chosen,
        )


def _compare(old: PlantModel, table: Table, chosen: Chosen) -> str:
    spec, truth = old.spec, table.select(old.spec.states)
    drop_wild_values(truth, spec.states)
    # An export may repeat a lab's last result on every row.
    truth[1:][truth[1:] == truth[:-1]] = np.nan
    sensed = np.isin(spec.states, spec.sensors) & (np.isfinite(truth).mean(axis=0) >= OCCASIONAL)
    truth[:, sensed] = np.nan
    known = np.flatnonzero(np.isfinite(truth).any(axis=1))
    if not len(known):
        return "Old and new were not compared, because every state is a sensor."
    end = int(known[-1]) + 1
    cut = int(end * (1 - HELD_OUT))
    earlier, start = _rows(table, slice(cut)), max(cut - LEAD_IN, 0)
    try:
        check_history(spec, earlier)
    except DataError as error:
        return f"Old and new were not compared, because too little is left once rows are held out. {error}"
    replayed = _rows(table, slice(start, end))
    withheld = {state for state, is_sensed in zip(spec.states, sensed, strict=True) if not is_sensed}
    before, after = (
        _replay(model, replayed, withheld)[cut - start :] for model in (old, _fit(spec, earlier, chosen))
    )
    return describe_old_and_new(old, truth[cut:end], before, after)


def _rows(table: Table, rows: slice) -> Table:
    times = None if table.times is None else table.times[rows]
    return replace(table, values=table.values[rows], steps=table.steps[rows], times=times)


def _replay(model: PlantModel, table: Table, withheld: set[str]) -> Floats:
    """(rows, 2, states): estimates and standard deviations, from the readings alone. NaN if unstable."""
    spec = model.spec
    found = np.full((len(table), 2, len(spec.states)), np.nan)
    try:
        check_stability(model)
    except ModelError:
        return found
    given = [name for name in spec.readings if name not in withheld]
    position = {name: i for i, name in enumerate(spec.online)}
    values = np.full((len(table), len(position)), np.nan)
    values[:, [position[name] for name in given]] = table.select(given)
    mesh, rows = Mesh(model), iter(found)
    with threadpool_limits(1):
        for sample in replace(table, columns=spec.online, values=values).samples(spec.online):
            results = mesh.step(sample)
            if sample.label is not None:
                next(rows)[:] = np.hstack([result.values.reshape(2, -1) for result in results])
    return found
