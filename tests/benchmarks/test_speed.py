"""The speed benchmark's peers are given the very problem that the agents solve."""

import numpy as np
import pytest

from speed.bare import run_relay
from speed.figures import Disagreement, Figure, check_agreement
from speed.relay import traffic_of
from speed.window_qp import Condensed, Daqp, Osqp, Staged, States, solve_windows
from speed.windows import capture
from support.linear import overlapping_mhe, random_plant

BOUNDS = (0.46, 0.54)


@pytest.fixture(scope="module")
def bounded():
    """An agent's windows, and what a plainly written MHE makes of the same samples."""
    random = np.random.default_rng(0)
    plant = random_plant(random)
    _, y, u = plant.simulate(random, 20)
    model = plant.model({"bounds": lambda states: {state: list(BOUNDS) for state in states}}, horizon=3)
    windows = capture(model, np.stack([y, u], axis=2).reshape(20, -1), range(10, 20))[1]
    assert any(window.constrained for window in windows)
    return windows, overlapping_mhe(plant, y, u, 3, 1, *BOUNDS)[10:, 2:4]


@pytest.mark.parametrize(
    ("form", "solver"), [(States, Osqp), (Staged, Osqp), (Condensed, Osqp), (States, Daqp)]
)
def test_every_form_of_the_window_qp_has_the_same_optimum(bounded, form, solver):
    windows, expected = bounded
    np.testing.assert_allclose(solve_windows(windows, form, solver, 1e-9)[1], expected, atol=1e-6)


def test_the_bare_relay_carries_a_plants_traffic_to_the_end():
    traffic = traffic_of(random_plant(np.random.default_rng(0), count=3).model())
    assert traffic.peers == [[1, 2], [0, 2], [0, 1]]
    wall, cpu = run_relay(traffic, 300)
    assert wall > 0 and len(cpu) == 3 and min(cpu) > 0


def test_a_miss_is_called_a_miss():
    assert [Figure("", "", 2, theirs, at_least=100).met for theirs in (199, 200)] == [False, True]
    assert [Figure("", "", ours, 10, at_most=2).met for ours in (21, 20)] == [False, True]
    assert [Figure("", "", ours, at_most=15).met for ours in (16, 15)] == [False, True]
    with pytest.raises(Disagreement):
        check_agreement("", [1.0], [np.nan], 1.0)
