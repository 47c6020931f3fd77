"""The paper's methods in real processes, on one's own linear model."""

import numpy as np
import pytest

from koopmesh.agents.estimation import configure
from koopmesh.launch.api.linear import LinearSubsystem, linear_model
from koopmesh.protocol.model.model_file import save_model
from koopmesh.protocol.spec.spec_file import parse_spec
from support.paper_reference import TIGHT, Paper, random_model, reactors_by_algorithm_1, replay
from support.processes import Estimates, koopmesh, read_summary
from support.tanks import write_columns


def stored(folder, model, rows):
    save_model(model, folder / "model")
    data = write_columns(folder / "data.csv", dict(zip(model.spec.online, rows.T, strict=True)))
    return "estimate", folder / "model", data, "--out", folder / "run"


@pytest.mark.parametrize("method", ["partitioned", "iterative"])
def test_processes_give_the_numbers_of_one_process(tmp_path, method):
    """On a line an agent hears some peers that do not hear it."""
    model = random_model("short line", keys=TIGHT, horizon=1, iterations=5)
    rows = Paper(model).simulate(25, missing=0.1)
    koopmesh(*stored(tmp_path, model, rows), "--method", method, "--agents-per-process=2")
    written, summary = Estimates(tmp_path / "run"), read_summary(tmp_path / "run")
    states = np.column_stack([written[state] for state in model.spec.states])
    np.testing.assert_allclose(states, replay(configure(model, method=method), rows)[0], rtol=0, atol=1e-8)
    assert len({agent["pid"] for agent in summary["agents"].values()}) == 2
    assert sum(agent["constrained_steps"] for agent in summary["agents"].values()) > 25
    assert (tmp_path / "run" / "report.html").exists()


def test_an_unstable_method_is_refused_before_anything_is_written(tmp_path):
    model, _, rows = reactors_by_algorithm_1()
    model = configure(model, process_noise=0.1, sensor_noise=0.001)
    job = koopmesh(*stored(tmp_path, model, rows), "--method", "partitioned", code=2)
    assert "partitioned method is unstable" in job.stderr
    assert not (tmp_path / "run").exists()


def test_an_estimate_that_runs_away_is_blank_and_flagged(tmp_path):
    """The check before the run counts on the sensor, which then goes silent."""
    spec = parse_spec(
        {"estimator": {"method": "partitioned"}, "subsystems": {"s": {"states": ["x"], "sensors": ["y"]}}}
    )
    noises = {"process_noise": 0.01, "sensor_noise": 0.01, "initial_covariance": 1}
    growing = LinearSubsystem(transition={"s": 1.5}, output=1, ranges={"x": (0, 1)}, **noises)
    rows = np.array([0.5] * 5 + [np.nan] * 15)[:, None]
    job = koopmesh(*stored(tmp_path, linear_model(spec, {"s": growing}), rows), "--in-process", code=1)
    written = Estimates(tmp_path / "run")
    assert written.flagged("diverged:s").any()
    np.testing.assert_array_equal(np.isnan(written["x"]), written.flagged("diverged:s"))
    assert written.flagged("outside:x")[written["x"] > 2].all()
    assert "DIVERGED" in job.stderr
