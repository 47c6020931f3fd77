"""`iterative` against the joint window problem, and what the methods with several rounds do in a fault."""

import numpy as np
import pytest

from koopmesh.agents.estimation import configure, error_radius, make_estimator
from koopmesh.launch.runners.in_process import Mesh
from koopmesh.protocol.table import Sample
from support.paper_reference import TIGHT, Paper, random_model, reactors_by_algorithm_1, replay, states_of

STATES, DISTURBANCES = ({key: value} for key, value in TIGHT.items())
several_rounds = pytest.mark.parametrize("method", ["partitioned", "iterative"])


@pytest.mark.parametrize(
    ("topology", "horizon", "missing", "keys"),
    [
        ("reactors", 3, 0, None),
        ("reactors", 2, 0, STATES),
        ("reactors", 2, 0, DISTURBANCES),
        ("ring", 1, 0.2, TIGHT),
        ("line", 2, 0.2, TIGHT),
        ("chain", 1, 0.2, TIGHT),
    ],
)
def test_it_reaches_the_joint_optimum(topology, horizon, missing, keys):
    model = configure(random_model(topology, keys=keys, horizon=horizon), method="iterative", iterations=200)
    paper = Paper(model)
    rows = paper.simulate(horizon + 3, missing=missing)
    estimates, results = replay(model, rows)
    np.testing.assert_allclose(estimates, paper.joint(rows), rtol=0, atol=2e-6)
    assert any(estimate.constrained for step in results for estimate in step) == bool(keys)


def test_more_rounds_come_closer_and_bounds_hold_after_any_number():
    model = random_model("reactors", coupling=0.4, keys=TIGHT)
    paper, gaps = Paper(model), []
    rows = paper.simulate(6)
    optimum, bounded = paper.joint(rows), [state.endswith("_0") for state in model.spec.states]
    for iterations in (1, 5, 25, 125):
        estimates, _ = replay(configure(model, method="iterative", iterations=iterations), rows)
        gaps.append(np.abs(estimates - optimum).max())
        low, high = TIGHT["bounds"][0]
        assert low <= estimates[:, bounded].min() <= estimates[:, bounded].max() <= high
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < gaps[0] / 100


def test_lifted_measurements_and_a_given_guess():
    model, _, rows = reactors_by_algorithm_1()
    weights = {"initial_covariance": 1e-3, "process_noise": 1e-4, "sensor_noise": 0.1}
    model = configure(model, method="iterative", iterations=200, **weights)
    np.testing.assert_allclose(replay(model, rows[:6])[0], Paper(model).joint(rows[:6]), rtol=0, atol=1e-5)


@pytest.mark.parametrize("topology", ["reactors", "short line"])
def test_the_radius_is_that_of_the_dense_error_dynamics(topology):
    model = configure(random_model(topology, coupling=0.3, horizon=2), method="iterative", iterations=12)
    assert error_radius(model) == pytest.approx(Paper(model).joint_radius(), rel=5e-3)


def bounded_run(method, samples):
    model = configure(random_model("reactors", keys=TIGHT), method=method, iterations=5)
    rows = Paper(model).simulate(samples, missing=0.1)
    return model, [Sample(k, str(k), row, k == 0) for k, row in enumerate(rows)], replay(model, rows)[0]


@several_rounds
@pytest.mark.parametrize("stop", [1, 3, 4, 9])
def test_a_snapshot_goes_on_as_if_nothing_had_happened(method, stop):
    model, samples, calm = bounded_run(method, 14)
    before, after = Mesh(model), Mesh(model)
    for sample in samples[:stop]:
        before.step(sample)
    for old, new in zip(before.estimators, after.estimators, strict=True):
        new.restore(old.snapshot())
    resumed = [states_of(after.step(sample)) for sample in samples[stop:]]
    np.testing.assert_allclose(resumed, calm[stop:], rtol=0, atol=1e-9)


def step_without(mesh, model, sample, late, from_round):
    """One sample in which nobody hears the agent `late` from some round on."""
    agents = list(zip(mesh.plan, mesh.estimators, strict=True))
    values = dict(zip(model.spec.online, sample.values, strict=True))
    sent = {a.name: e.begin(sample.number, np.array([values[c] for c in a.columns])) for a, e in agents}
    for round_ in range(mesh.plan[0].rounds):
        assert all(len(sent[peer]) == e.payload_size(peer, round_) for a, e in agents for peer in a.peers)
        heard = {**sent, late: None} if round_ >= from_round else sent
        sent = {a.name: e.advance([heard[peer] for peer in a.peers]) for a, e in agents}
    return list(sent.values())


@several_rounds
@pytest.mark.parametrize("from_round", [0, 1])
@pytest.mark.parametrize("outage", [range(3), range(6, 10)], ids=["at the start", "later"])
def test_a_late_peer_is_flagged_and_then_forgotten(method, from_round, outage):
    model, samples, calm = bounded_run(method, 30)
    mesh = Mesh(model)
    for sample in samples:
        results = step_without(mesh, model, sample, "s1" if sample.number in outage else None, from_round)
        assert ("degraded:s1" in results[0].flags) == (sample.number in outage)
        assert np.abs(states_of(results) - calm[sample.number]).max() < 0.5
    np.testing.assert_allclose(states_of(results), calm[-1], rtol=0, atol=5e-3)


@several_rounds
def test_an_agent_that_starts_afresh_catches_up(method):
    model, samples, calm = bounded_run(method, 30)
    mesh = Mesh(model)
    for sample in samples:
        if sample.number == 8:
            mesh.estimators[1] = make_estimator(model, mesh.plan[1])
        estimates = states_of(mesh.step(sample))
        assert np.abs(estimates - calm[sample.number]).max() < 1
    np.testing.assert_allclose(estimates, calm[-1], rtol=0, atol=5e-3)
