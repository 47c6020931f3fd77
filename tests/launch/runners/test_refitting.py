"""`refit` keeps a model's spec and settings, and compares on rows that its fit has not seen."""

import re
from pathlib import Path

import numpy as np
import pytest

from koopmesh.agents.identification.fit.settings import RELIFTED, Chosen, Settings
from koopmesh.agents.identification.tuning.earlier import chosen_for
from koopmesh.launch.runners.in_process import identify_prepared
from koopmesh.launch.runners.refitting import refit_here
from koopmesh.launch.wiring.options import SpecOptions
from koopmesh.protocol.errors import ModelError
from koopmesh.protocol.model.model_file import load_model, save_model
from koopmesh.protocol.spec.spec_file import parse_spec
from koopmesh.protocol.table import Table
from support.tanks import write_columns


def history(seed, gain, rows=300):
    rng = np.random.default_rng(seed)
    u, x = np.repeat(rng.uniform(0, 1, rows // 5), 5), np.zeros(rows)
    for k in range(1, rows):
        x[k] = 0.6 * x[k - 1] + gain * u[k - 1] * (1 + x[k - 1] / 4) + rng.normal(0, 0.002)
    return {"x": x, "u": u, "y": x + rng.normal(0, 0.2, rows)}


def stored(folder, settings, **keys):
    tank = {"states": ["x"], "inputs": ["u"], "sensors": ["y"], "labs": ["x"]}
    spec = parse_spec({"subsystems": {"tank": tank}, "identification": {"readout": False, **keys}})
    columns = history(0, 0.3)
    table = Table.consecutive(list(columns), np.column_stack(list(columns.values())))
    save_model(identify_prepared(spec, table, None, Chosen(settings, 1)), folder)
    return load_model(folder)


@pytest.mark.parametrize(
    "settings", [Settings(1, 4, 1e-8, 1e-2, 1e-3, 10.0), Settings(RELIFTED, 0, 1e-8, noise_factor=0.1)]
)
def test_a_refit_keeps_the_spec_and_the_settings_and_follows_a_drift(settings, tmp_path):
    old = stored(tmp_path / "old", settings, exclude=[[5000, 6000]])
    data = write_columns(tmp_path / "data.csv", history(1, 0.4))
    _, text = refit_here(tmp_path / "old", [data], tmp_path / "new", SpecOptions())
    new = load_model(tmp_path / "new")
    assert (new.spec.document, chosen_for(new)) == (old.spec.document, Chosen(settings, 1))
    assert load_model(tmp_path / "old").id == old.id != new.id
    count, before, after = re.search(r"^  x +(\d+) +(\S+) +(\S+)", text, re.MULTILINE).groups()
    assert count == "60" and float(after) < float(before) / 3
    assert "The new model is better" in text


def test_rows_that_only_the_old_model_suits_are_not_learned_before_the_comparison(tmp_path):
    stored(tmp_path / "old", Settings())
    drifted, usual = history(1, 0.45, 240), history(2, 0.3, 60)
    data = write_columns(tmp_path / "data.csv", {c: np.append(drifted[c], usual[c]) for c in usual})
    assert (
        "The old model is better on"
        in refit_here(tmp_path / "old", [data], tmp_path / "new", SpecOptions())[1]
    )
    with pytest.raises(ModelError, match="Choose another --out"):
        refit_here(tmp_path / "old", [data], tmp_path / "new" / ".." / "old", SpecOptions())


def test_the_settings_of_a_model_of_format_1_are_read_back():
    model = load_model(Path(__file__).parents[2] / "stored" / "model-1")
    assert chosen_for(model) == Chosen(Settings(0, 1, 1e-6, 1e-4), 1)
