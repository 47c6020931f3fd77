"""Every way to give results to a model gives the same estimates."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import koopmesh
from koopmesh.launch.wiring.synthetic_readings import simulate_model
from koopmesh.plant.source import with_simulated_results
from koopmesh.protocol.table import Table

UNIT = {"states": ["x"], "sensors": ["y"], "inputs": ["u"], "labs": ["x"], "lab_delay": "3 min"}
SPEC = koopmesh.load_spec({"sample_period": 60, "subsystems": {"unit": UNIT}})
PART = koopmesh.LinearSubsystem(
    transition={"unit": [[0.9]]},
    input_gain=[[0.1]],
    output=[[1.0]],
    process_noise=0.01,
    sensor_noise=1.0,
    initial_covariance=1.0,
)


@pytest.fixture(scope="module")
def model():
    return koopmesh.linear_model(SPEC, {"unit": PART})


@pytest.mark.parametrize("age", [None, 3, timedelta(seconds=200)])
def test_stepping_with_results_equals_a_table_with_them(model, age):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["y", "u"])
    data["x"] = pd.Series({10: 0.4, 20: 0.4})
    estimator, stepped = model.estimator(), []
    for k, row in data.iterrows():
        if k in (13, 23):
            estimator.add_result("x", 0.4, age=age)
        stepped.append(estimator.step(row if k % 2 else row.to_numpy()[:2])["x"])
    np.testing.assert_allclose(model.estimate(data).x, stepped)
    np.testing.assert_allclose(model.estimate(data.to_numpy())["x"], stepped)
    without = model.estimate(data.to_numpy()[:, :2])["x"]
    assert np.flatnonzero(~np.isclose(without, stepped, rtol=1e-9))[0] == 13


def test_a_result_that_cannot_be_used_is_refused(model):
    for state, value, age, cause in [("y", 1, 0, "labs"), ("x", None, 0, "numbers"), ("x", 1, -1, "age")]:
        with pytest.raises(koopmesh.InputError, match=cause):
            model.estimator().add_result(state, value, age=age)


def test_simulated_samples_have_the_labs_columns(model):
    assert simulate_model(model._model, 5).shape == (5, 4)
    table = Table.consecutive(["y", "u", "x"], np.arange(110.0).repeat(3).reshape(-1, 3))
    rows = np.array(
        [sample.values for sample in with_simulated_results(SPEC, table.samples(table.columns), 60)]
    )
    assert rows[np.isfinite(rows[:, 2])].tolist() == [[52, 52, 49, 3], [102, 102, 99, 3]]
