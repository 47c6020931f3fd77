"""`partitioned` against a dense transcription of the paper's Algorithm 2."""

import numpy as np
import pytest

from koopmesh.agents.estimation import check_stability, configure, error_radius
from koopmesh.agents.estimation.arrival_cost.covariance import SMALL
from koopmesh.protocol.errors import ModelError
from koopmesh.protocol.model.plan import plan_agents
from support.paper_reference import TIGHT, TOPOLOGIES, Paper, random_model, reactors_by_algorithm_1, replay


def assert_literal(model, rows):
    estimates, results = replay(model, rows)
    np.testing.assert_allclose(estimates, Paper(model).algorithm_2(rows), rtol=0, atol=2e-6)
    return results


@pytest.mark.parametrize("keys", [None, TIGHT], ids=["free", "bounded"])
@pytest.mark.parametrize(
    ("topology", "horizon", "missing"),
    [("reactors", 3, 0), ("reactors", 1, 0.3), ("ring", 2, 0.2), ("line", 3, 0), ("chain", 2, 0.2)],
)
def test_it_is_algorithm_2(topology, horizon, missing, keys):
    model = random_model(topology, horizon, keys=keys, method="partitioned", horizon=horizon)
    results = assert_literal(model, Paper(model).simulate(12, missing=missing))
    active = np.mean([estimate.constrained for step in results for estimate in step])
    assert active > 0.3 if keys else active == 0


def test_an_agent_on_a_long_chain_does_without_most_of_the_plant():
    first = plan_agents(random_model("chain", method="partitioned", horizon=2))[0]
    assert first.scope == ("s0", "s1", "s2", "s3", "s4")


def test_a_slowly_settling_covariance_is_followed_step_by_step_in_a_large_scope():
    weights = {"process_noise": 1e-9, "sensor_noise": 0.01, "initial_covariance": 1.0}
    model = configure(random_model("reactors", coupling=0.05, size=13), method="partitioned", **weights)
    assert len(model.spec.states) > SMALL
    rows = Paper(model).simulate(30)
    assert_literal(model, rows)


@pytest.mark.parametrize(
    "weights",
    [
        {},
        {
            "initial_covariance": [1e-4, 2e-4, 1e-4, 3e-4, 1e-4, 1e-4],
            "process_noise": 1e-6,
            "sensor_noise": 0.1,
        },
    ],
    ids=["the data's", "given"],
)
def test_lifted_measurements_a_given_guess_and_given_weights(weights):
    model, _, rows = reactors_by_algorithm_1()
    model = configure(model, method="partitioned", **weights)
    assert Paper(model).C.shape == (12, 24)
    assert_literal(model, rows[:12])


def test_without_a_reading_the_first_estimate_is_the_guess():
    model = random_model("pair", keys={"initial_guess": {0: 0.4, 1: -0.7}}, method="partitioned")
    estimates, _ = replay(model, np.full((1, len(model.spec.online)), np.nan))
    np.testing.assert_allclose(estimates[0, :4], [0.4, -0.7, 0.4, -0.7])


def test_the_printed_sum_over_neighbours_alone_is_biased():
    model, truth, rows = reactors_by_algorithm_1()
    every, printed = (
        np.sqrt(np.mean(((Paper(model).algorithm_2(rows[:50], known) - truth[:50]) / model.state_span) ** 2))
        for known in (None, TOPOLOGIES["reactors"])
    )
    print(f"RMSE with every prior {every:.4f}, with the neighbours' alone {printed:.4f}")
    assert printed > 2 * every


@pytest.mark.parametrize(("topology", "horizon"), [("reactors", 3), ("ring", 1), ("chain", 2)])
def test_the_radius_is_that_of_the_dense_error_dynamics(topology, horizon):
    model = random_model(topology, coupling=0.3, method="partitioned", horizon=horizon)
    assert error_radius(model) == pytest.approx(Paper(model).algorithm_2_radius(), rel=2e-3)


@pytest.fixture(scope="module")
def unstable():
    model, truth, rows = reactors_by_algorithm_1()
    printed = {"initial_covariance": 0.01, "process_noise": 0.1, "sensor_noise": 0.001}
    return configure(model, method="partitioned", **printed), truth, rows


def test_the_printed_weights_as_covariances_are_refused(unstable):
    model = unstable[0]
    radius = Paper(model).algorithm_2_radius()
    assert radius > 1
    assert error_radius(model) == pytest.approx(radius, rel=2e-3)
    with pytest.raises(ModelError, match="partitioned method is unstable"):
        check_stability(model)


def test_run_all_the_same_they_give_no_wild_value_without_a_flag(unstable):
    model, truth, rows = unstable
    estimates, results = replay(model, rows[:60])
    errors = (np.abs(estimates - truth[:60]) / model.state_span).reshape(60, 4, 2).max(axis=2)
    kinds = np.array([[{flag.split(":")[0] for flag in e.flags} for e in step] for step in results])
    assert np.isnan(errors).any()
    assert all("diverged" in flags for flags in kinds[np.isnan(errors)])
    assert all("outside" in flags for flags in kinds[errors > 2])
