import numpy as np
import pandas as pd
import pytest

from koopmesh.launch.api.model import Model
from koopmesh.launch.runners import comparison
from koopmesh.plant.simulators import make_simulator


def test_both_models_are_scored_on_the_rows_that_the_run_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "_BLOCK_ROWS", 16)
    simulator = make_simulator("chain", units=1)
    train, _, test = simulator.datasets()
    linear = comparison.identify_linear(simulator.spec, train)
    assert linear.spec.identification.nonlinear is False
    rows, span = np.r_[:20, 30:50], np.ptp(train.select(["CA1"]))
    truth = pd.DataFrame(test.select(["T1", "CA1"]), pd.Index(test.times, name="time"), ["T1", "CA1"])
    written = (truth + 0.25 * span).assign(T1_std=1.0, CA1_std=1.0, flags="")
    written.iloc[rows].to_csv(tmp_path / "estimates.csv")

    *_, of_the_run, of_linear = comparison.compare_with_linear(tmp_path, linear, linear, simulator).split()
    errors = Model(linear).estimate(test.select(["TI1", "Q1"]))["CA1"] - truth["CA1"].to_numpy()
    assert float(of_the_run) == 0.25
    assert float(of_linear) == pytest.approx(np.sqrt(np.mean(errors[rows] ** 2)) / span, abs=5e-5)
