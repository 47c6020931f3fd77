"""Which plants get a nonlinear model, and what it is made of."""

import numpy as np
import pandas as pd
import pytest

import koopmesh
from koopmesh.agents.identification.fit.dictionary import products, relevance_penalties, select_terms
from koopmesh.agents.identification.fit.sensor_curves import STRAIGHT, fit_curve
from support.mixer import SPEC, mixer
from support.polynomial import simulate, spec, step


def remainders(model):
    return [part.dynamics.remainder for part in model._model.subsystems.values()]


def test_the_terms_of_a_sparse_polynomial_are_found_and_each_target_keeps_its_own():
    rng = np.random.default_rng(0)
    v = rng.uniform(-1, 1, (30, 2000))
    first, second = [(0, 1), (0, 1, 1, 7)], [(2, 2), (2, 2, 28)]
    targets = np.array([products(v, terms).sum(axis=0) + v[3] for terms in (first, second)])
    targets += rng.normal(0, 0.01, targets.shape)
    linear = np.vstack([np.ones(2000), v])
    terms, left = select_terms(linear, v, targets, range(30), 20)
    assert {*first, *second} <= set(terms) and len(terms) < 10 and left.max() < 1e-3
    penalties = relevance_penalties(linear, products(v, first + second), targets)
    assert penalties[[0, 0, 1, 1], range(4)].max() < 1e-5 < 1e-4 < penalties[[1, 1, 0, 0], range(4)].min()


def test_noise_alone_leaves_nothing_to_gain():
    rng = np.random.default_rng(0)
    v = rng.normal(size=(12, 500))
    _, left = select_terms(np.vstack([np.ones(500), v]), v, rng.normal(size=(3, 500)), range(12), 20)
    assert left.min() > 0.97


def test_the_linear_part_is_the_mean_jacobian_of_the_true_equations():
    history = simulate(1500, 0)
    model = koopmesh.identify(
        {**spec(), "identification": {"nonlinear": True, "tune": False}}, history
    )._model
    jacobians = []
    for row in history.to_numpy():
        moved = step(np.vstack([row[:4], row[:4] + 1e-6 * np.eye(4)]).reshape(-1, 2, 2), row[4:7]).reshape(
            -1, 4
        )
        jacobians.append((moved[1:] - moved[0]).T / 1e-6)
    blocks, span = model.subsystems["r1"].dynamics.transition, model.state_span
    found = np.hstack([blocks["r0"], blocks["r1"]]) * span[2:, None] / span
    np.testing.assert_allclose(found, np.mean(jacobians, axis=0)[2:], atol=0.01)


def test_a_linear_plant_keeps_the_linear_model():
    history, data = mixer(800, 0), mixer(60, 1)
    free, linear = (
        koopmesh.identify({**SPEC, "identification": k}, history) for k in ({}, {"nonlinear": False})
    )
    assert remainders(free) == [None, None] and "nonlinear" not in free.describe()
    pd.testing.assert_frame_equal(free.estimate(data), linear.estimate(data))


@pytest.mark.parametrize(
    "document",
    [spec(1, lifting=[]), spec(1, lifting=["square"]), {**spec(1), "estimator": {"method": "iterative"}}],
    ids=["no lifts", "built-in lifts", "the paper's method"],
)
def test_a_spec_that_asks_for_the_papers_model_gets_it(document):
    assert remainders(koopmesh.identify(document, simulate(300, 0, 1))) == [None]


def test_a_users_lift_is_a_variable_of_the_dictionary(tmp_path, monkeypatch):
    """A flow over a weir begins at a level that no polynomial of low degree can place."""
    (tmp_path / "weir_lift.py").write_text(
        "import koopmesh\n@koopmesh.lift\ndef over(x):\n    return (x[:, :1] > 0.5) * 1.0\n"
    )
    monkeypatch.chdir(tmp_path)
    rng, hidden = np.random.default_rng(0), np.zeros(900)
    level = np.sin(np.arange(900) / 9) * np.sin(np.arange(900) / 31)
    level, inflow = (level - level.min()) / np.ptp(level), np.repeat(rng.uniform(0.5, 1.5, 45), 20)
    for k in range(899):
        hidden[k + 1] = 0.8 * hidden[k] + 0.2 * inflow[k] * (level[k] > 0.5) + rng.normal(0, 0.002)
    data = pd.DataFrame({"level": level, "hidden": hidden, "inflow": inflow})
    unit = {
        "states": ["level", "hidden"],
        "inputs": ["inflow"],
        "sensors": ["level"],
        "lifting": ["weir_lift:over"],
    }
    koopmesh.identify({"subsystems": {"weir": unit}}, data).save(tmp_path / "model")
    found = koopmesh.load_model(tmp_path / "model").estimate(data[["level", "inflow"]])
    assert np.std((found.hidden - hidden)[50:]) < 0.005


def test_a_dictionary_is_cut_down_to_a_short_history_and_a_large_subsystem_stays_linear():
    forced = {"identification": {"nonlinear": True, "tune": False}}
    with pytest.warns(UserWarning, match="long enough for only 1 nonlinear terms"):
        koopmesh.identify({**spec(1), **forced}, simulate(50, 0, 1))
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 41))).add_prefix("x")
    with pytest.warns(UserWarning, match="at most 40 states"):
        model = koopmesh.identify({"subsystems": {"all": {"states": list(wide)}}, **forced}, wide)
    assert remainders(model) == [None]


def test_a_curve_undoes_a_titration_curve_and_a_straight_sensor_gets_none():
    rng = np.random.default_rng(0)
    states = rng.uniform(0, 1, (2000, 2))
    excess = (states[:, 0] - states[:, 1] + 1) / 2
    readings = 0.5 + 0.5 * np.arcsinh(60 * (excess - 0.5)) / np.arcsinh(30)
    straightened = np.interp(readings, *fit_curve(readings, states))
    assert np.corrcoef(straightened, excess)[0, 1] > 0.9995 > 0.95 > np.corrcoef(readings, excess)[0, 1]
    assert fit_curve(excess + rng.normal(0, 0.01, 2000), states) is STRAIGHT


def test_a_level_is_estimated_from_a_sensor_that_reads_its_fourth_power():
    history, data = (
        frame.assign(warm1=((frame.warm1 - 50) / 15) ** 4, level=frame.warm1)
        for frame in (mixer(900, 0), mixer(300, 1))
    )
    unit = {"states": ["level", "salt1"], "inputs": ["heat", "flow"], "sensors": ["warm1"]}
    curved, straight = (
        koopmesh.identify({"subsystems": {"a": unit}, "identification": {"readout": False, **keys}}, history)
        for keys in ({}, {"nonlinear": False})
    )
    ours, linear = (np.std((m.estimate(data).level - data.level)[20:]) for m in (curved, straight))
    assert "1 curved sensor" in curved.describe() and ours < 0.15 * linear
