"""`koopmesh reproduce`, and the figures that its table must show."""

import csv
import re
import signal
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pytest

from koopmesh.launch.reproduce import table
from koopmesh.launch.reproduce.cases import Case, ModelKind, Setting, Weighting, build, simulate, weighted
from koopmesh.launch.reproduce.figures import draw
from koopmesh.launch.reproduce.study import CaseResult, Run
from koopmesh.launch.reproduce.trial import Performance, open_loop
from koopmesh.plant.simulators import make_simulator, reactors
from koopmesh.plant.simulators.simulator import Datasets
from koopmesh.protocol.spec.plant_spec import METHODS
from koopmesh.protocol.table import Table
from support.paper_reference import replay
from support.processes import Job, koopmesh, until


def read(path):
    with path.open(newline="") as file:
        return {(row["model"], row["weights"], row["method"]): row for row in csv.DictReader(file)}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("reproduce") / "out"
    with Job(
        "reproduce", "--out", out, "--plant=cstr", "--seeds=1", "--samples=60", "--method=partitioned"
    ) as job:
        assert job.wait() == 0
        until(lambda: not job.survivors())
    return out


def test_the_page_holds_the_figures_and_the_published_numbers(out):
    figures = ["cstr-validation.png", "cstr-estimates.png"]
    assert {path.name for path in out.iterdir()} == {*figures, "results.html", "table2.csv", "runs.csv"}
    page = (out / "results.html").read_text("utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    embedded = [b64decode(source.removeprefix("data:image/png;base64,")) for source in sources]
    assert embedded == [(out / name).read_bytes() for name in figures]
    assert "0.0135, 186 ms" in page
    assert "1.5204, 65 ms" in page


def test_the_defaults_meet_their_targets():
    errors = {method: [] for method in METHODS}
    for case in (Case("cstr", "rate", seed) for seed in range(2)):
        spec, data = simulate(case)
        model, rows = build(case, ModelKind.DEFAULT, spec, data), data.test.select(spec.online)
        for method, found in errors.items():
            estimates = replay(weighted(model, "cstr", Weighting.OWN, method), rows)[0]
            found.append(
                np.sqrt(np.mean(((estimates - data.test.select(spec.states)) / model.state_span) ** 2))
            )
    rmse = {method: np.median(found) for method, found in errors.items()}
    assert rmse["partitioned"] <= 0.0012  # The paper prints 0.0135.
    assert rmse["iterative"] <= 1.1 * rmse["centralized"]
    assert rmse["overlap"] <= 1.05 * rmse["centralized"]


def test_a_divergence_is_reported_as_one(out):
    key = ModelKind.PAPER.value, Weighting.COVARIANCES.value, "partitioned"
    row, run = read(out / "table2.csv")[key], read(out / "runs.csv")[key]
    assert (row["unstable"], row["diverged"], row["rmse_median"], row["published_rmse"]) == (
        "1",
        "1",
        "inf",
        "0.0135",
    )
    assert 0 < int(run["diverged_at"]) < 60


def test_the_baseline_follows_the_plant_near_its_steady_state():
    case = Case("cstr", "rate", 0)
    model = build(case, ModelKind.LINEARISED, *simulate(case))
    heats = reactors.NOMINAL_HEAT + np.random.default_rng(0).uniform(-200, 200, (40, 4))
    states = [reactors.STEADY_STATE + np.tile([0.05, 1e-3], 4)]
    for heat in heats[:-1]:
        states.append(reactors.NETWORK.advance(states[-1], heat))
    exact = Table.consecutive([*model.spec.states, "Q1", "Q2", "Q3", "Q4"], np.hstack([states, heats]))
    assert (np.abs(open_loop(model, exact) - states).max(axis=0) < 0.01 * np.ptp(states, axis=0)).all()
    as_costs = weighted(model, "cstr", Weighting.COSTS, "partitioned").spec.subsystems["reactor1"]
    assert list(vars(as_costs.weights).values()) == [(10,), (1000,), (100,)]
    assert as_costs.initial_guess == {"T1": 311.0766, "CA1": 3.0318}


@pytest.fixture(scope="module")
def soil():
    """A made-up result, since identifying the soil takes too long."""
    spec, rng = make_simulator("soil").spec, np.random.default_rng(0)
    data = Datasets._make([Table.consecutive(spec.states, rng.random((20, 96)))] * 3)
    truth, run = data.test.values, Run(Setting(ModelKind.DEFAULT, Weighting.OWN), "overlap")
    outcomes = {run: Performance(0.9, 0.01, None, 30, 1.01 * truth)}
    return CaseResult(Case("soil", "periodic", 0), spec, data, 20, {ModelKind.DEFAULT: truth}, outcomes)


def test_the_soil_gets_its_error_norm_too(soil):
    pictures = draw(soil)
    assert [picture.file for picture in pictures] == [
        f"soil-{n}.png" for n in ("validation", "estimates", "error")
    ]
    assert all(picture.png.startswith(b"\x89PNG") for picture in pictures)


def test_a_diverged_seed_is_not_left_out_of_the_median(soil):
    ((run, good),) = soil.outcomes.items()
    others = replace(good, rmse=0.03), replace(good, radius=1.2, rmse=np.inf, diverged_at=4)
    (row,) = table.rows([soil, *(replace(soil, outcomes={run: outcome}) for outcome in others)])
    assert (row.rmse_median, row.rmse_worst, row.unstable, row.diverged) == (0.03, np.inf, 1, 1)


def test_it_does_not_replace_files_that_it_did_not_write(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    assert "would replace it" in koopmesh("reproduce", "--out", tmp_path, code=2).stderr
    assert (tmp_path / "runs.csv").read_text() == "mine"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_stopping_it_leaves_no_worker_and_no_file(tmp_path, stop):
    with Job("reproduce", "--out", tmp_path / "out", "--plant", "soil") as job:
        until(lambda: len(job.survivors()) >= 3)
        job.process.send_signal(stop)
        assert job.wait() == (130 if stop is signal.SIGINT else -signal.SIGKILL)
        until(lambda: not job.survivors())
    assert not (tmp_path / "out").exists()
