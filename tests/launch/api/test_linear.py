"""`linear_model`: one's own matrices, in one's own units."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from koopmesh.agents.estimation import configure, error_radius
from koopmesh.launch.api.linear import LinearSubsystem, linear_model
from koopmesh.launch.api.model import Model
from koopmesh.protocol.errors import ModelError
from koopmesh.protocol.model.model_file import load_model, save_model
from koopmesh.protocol.spec.plant_spec import METHODS
from koopmesh.protocol.spec.spec_file import parse_spec
from support.paper_reference import replay

TABLES = {
    "heater": {"states": ["T", "c"], "inputs": ["duty"], "sensors": ["TI"], "measures": {"TI": "T"}},
    "drum": {"states": ["p"], "sensors": ["PI"], "neighbors": ["heater"]},
}
SPEC = parse_spec({"sample_period": 2, "subsystems": TABLES})
A = np.array([[0.8, 400.0, 0], [-1e-4, 0.7, 0], [30.0, 1e4, 0.6]])
B, C = np.array([[2e-4], [0], [0]]), np.array([[1.0, 0, 0], [0, 0, 1e-3]])
POINT, DUTY, READINGS, OFFSET = np.array([350, 0.02, 1e5]), 5e4, np.array([350, 4.0]), np.array([0.1, 0, 0])
Q, R = block_diag([[0.01, 2e-6], [2e-6, 1e-8]], 25.0), np.diag([0.04, 1e-4])
MEAN, P0 = np.array([351, 0.02, 1e5]), np.diag([1, 1e-6, 1e4])
HEATER = LinearSubsystem(
    transition={"heater": A[:2, :2]},
    input_gain=B[:2, 0],
    offset=OFFSET[:2],
    operating_point={"T": 350, "c": 0.02, "duty": DUTY},
    process_noise=Q[:2, :2],
    sensor_noise=0.04,
    initial_mean=MEAN[:2],
    initial_covariance=[1, 1e-6],
)
DRUM = LinearSubsystem(
    transition={"heater": A[2:, :2], "drum": 0.6},
    output=[[1e-3]],
    operating_point={"p": 1e5, "PI": 4.0},
    process_noise=25,
    sensor_noise=[1e-4],
    initial_covariance=[[1e4]],
)


@pytest.fixture(scope="module")
def run():
    """Rows of the online columns, and a Kalman filter's estimates and standard deviations."""
    rng, x, mean, P, rows, filtered = np.random.default_rng(0), MEAN - POINT, MEAN - POINT, P0, [], []
    for _ in range(40):
        u, y = rng.uniform(-1e4, 1e4, 1), C @ x + rng.multivariate_normal([0, 0], R)
        rows.append([y[0] + READINGS[0], u[0] + DUTY, y[1] + READINGS[1]])
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        mean, P = mean + gain @ (y - C @ mean), P - gain @ C @ P
        filtered.append([mean + POINT, np.sqrt(P.diagonal())])
        x = A @ x + B @ u + OFFSET + rng.multivariate_normal([0, 0, 0], Q)
        mean, P = A @ mean + B @ u + OFFSET, A @ P @ A.T + Q
    return np.array(rows), *np.swapaxes(filtered, 0, 1)


@pytest.mark.parametrize("ranges", [{}, {"T": (340, 365), "duty": (3e4, 6e4), "TI": (300, 400)}])
def test_it_is_the_kalman_filter_in_the_datas_units_whatever_the_ranges(run, ranges):
    rows, expected, std = run
    model = linear_model(SPEC, {"heater": replace(HEATER, ranges=ranges), "drum": DRUM})
    estimates, results = replay(model, rows)
    assert np.abs((estimates - expected) / std).max() < 1e-3
    np.testing.assert_allclose(results[-1][0].values[2:], std[-1, :2], rtol=1e-3)
    assert not any(estimate.flags for step in results for estimate in step)
    assert model.period == 2
    assert not ranges or model.state_span[0] == 25


@pytest.mark.parametrize("method", METHODS)
def test_it_is_saved_loaded_and_run_by_every_method(run, tmp_path, method):
    rows, expected, std = run
    model = linear_model(SPEC, {"heater": HEATER, "drum": DRUM})
    save_model(model, tmp_path)
    loaded = load_model(tmp_path)
    assert (loaded.id, loaded.spectral_radius) == (model.id, model.spectral_radius)
    estimates = replay(configure(loaded, method=method), rows)[0]
    assert np.sqrt(np.mean(((estimates - expected) / std) ** 2)) < 1


def hidden_growth(sensed, **estimator):
    """An unstable state that only the last of three subsystems can see."""
    tables = {name: {"states": [name]} for name in "abc"}
    tables["b"]["neighbors"], tables["c"]["neighbors"] = ["a"], ["b"]
    tables["c"]["sensors"] = ["c"] if sensed else []
    blocks = {"a": {"a": 1.05}, "b": {"a": 0.5, "b": 0.5}, "c": {"b": 0.5, "c": 0.5}}
    noises = {"process_noise": 0.01, "sensor_noise": 0.01, "initial_covariance": 1}
    subsystems = {name: LinearSubsystem(transition=row, **noises) for name, row in blocks.items()}
    return linear_model(parse_spec({"estimator": estimator, "subsystems": tables}), subsystems)


def test_the_overlap_widens_until_it_is_stable():
    model = hidden_growth(True)
    assert model.overlap == 2
    assert model.spectral_radius < 1 <= error_radius(configure(model, overlap=1))


def test_what_would_diverge_is_refused():
    with pytest.raises(ModelError, match="overlap method is unstable"):
        hidden_growth(True, overlap=1)
    with pytest.raises(ModelError, match="sensors miss an unstable mode"):
        hidden_growth(False)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": A[:2, :2]}, "transition: it is not a mapping"),
        ({"transition": {}}, "transition['heater']: it is missing"),
        ({"transition": {"heater": A}}, "shape is (3, 3), and the spec's columns need (2, 2)"),
        ({"transition": {"heater": [1, 0, 0, 1]}}, "shape is (4,)"),
        ({"transition": {"heater": A[:2, :2], "drum": [0, 0]}}, "'drum' is not this subsystem or one of"),
        ({"transition": {"heater": A[:2, :2] + 1j}}, "not an array of real numbers"),
        ({"input_gain": None}, "input_gain: it is missing"),
        ({"input_gain": [[1], [2, 3]]}, "not an array of real numbers"),
        ({"input_gain": [np.nan, 0]}, "input_gain: it holds NaN or inf"),
        ({"offset": ["a", "b"]}, "offset: it is not an array of real numbers"),
        ({"sensor_noise": None}, "sensor_noise: it is missing"),
        ({"sensor_noise": -1}, "a variance is negative"),
        ({"process_noise": [[1, 1e-5], [1e-5, 1e-12]]}, "not positive semidefinite"),
        ({"process_noise": [[1, 1e-3], [1e-3, 0]]}, "not positive semidefinite"),
        ({"initial_covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"operating_point": {"dutty": 1}}, "Did you mean 'duty'?"),
        ({"operating_point": {"T": np.inf}}, "operating_point: it holds NaN or inf"),
        ({"ranges": {"T": (2, 2)}}, "ranges['T']: it is empty"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(ModelError, match="subsystem 'heater'") as caught:
        linear_model(SPEC, {"heater": replace(HEATER, **change), "drum": DRUM})
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("subsystems", "message"),
    [
        ({"heater": HEATER}, "'drum' of the spec has no LinearSubsystem"),
        ({"heater": HEATER, "drumm": DRUM}, "Did you mean 'drum'"),
        ({"heater": HEATER, "drum": replace(DRUM, output=None)}, "nothing says what 'PI' reads"),
    ],
)
def test_subsystems_must_match_the_spec(subsystems, message):
    with pytest.raises(ModelError, match=message):
        linear_model(SPEC, subsystems)


@pytest.mark.parametrize("vague", [1e6, 1e10, 1e20])
def test_a_vague_prior_is_forgotten_as_a_kalman_filter_forgets_it(vague, run):
    rows = run[0]
    heater = replace(HEATER, initial_covariance=[vague, vague * 1e-6])
    model = linear_model(SPEC, {"heater": heater, "drum": replace(DRUM, initial_covariance=vague * 1e4)})
    found = Model(model).estimate(rows[:, [0, 2, 1]], method="centralized")
    # The information form takes a prior that says nothing.
    information, vector = np.linalg.inv(vague * P0), np.zeros(3)
    for k, (heat, duty, pressure) in enumerate(rows):
        information = information + C.T @ np.linalg.inv(R) @ C
        vector = vector + C.T @ np.linalg.solve(R, [heat, pressure] - READINGS)
        if k > 5:
            std = np.sqrt(np.linalg.inv(information).diagonal())
            np.testing.assert_allclose(found.std[k], std, rtol=2e-3)
            assert np.all(abs(found.values[k] - POINT - np.linalg.solve(information, vector)) < 0.01 * std)
        back = np.linalg.inv(A)
        before = back.T @ information @ back
        damping = np.linalg.inv(np.eye(3) + before @ Q)
        information = damping @ before
        vector = damping @ back.T @ vector + information @ (B @ [duty - DUTY] + OFFSET)
    assert not any(found.flags)
