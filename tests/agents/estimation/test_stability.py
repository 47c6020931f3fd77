"""The agents' spectral radius against dense eigenvalues and against what a run really does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

from koopmesh.agents.estimation import check_stability, error_radius
from koopmesh.agents.estimation.arrival_cost.riccati import Riccati
from koopmesh.protocol.errors import ModelError
from support.linear import floored, random_plant, replay


@pytest.mark.parametrize(("radius", "size"), [(0.5, 2), (0.95, 3), (1.05, 3), (0.9995, 12)])
@pytest.mark.parametrize("keys", [{"overlap": 3}, {"method": "centralized"}])
def test_over_the_whole_plant_it_is_the_kalman_filters(radius, size, keys):
    plant = random_plant(np.random.default_rng(size), size=size, radius=radius)
    plant = replace(plant, R=100 * plant.R)
    p = solve_discrete_are(plant.A.T, plant.C.T, floored(plant.Q), floored(plant.R))
    gain = p @ plant.C.T @ np.linalg.inv(plant.C @ p @ plant.C.T + floored(plant.R))
    expected = np.abs(np.linalg.eigvals(plant.A - plant.A @ gain @ plant.C)).max()
    assert error_radius(plant.model(**keys)) == pytest.approx(expected, abs=1e-4)


def mutually_unstable():
    """Each subsystem is calm alone, and neither sensor is of any use."""
    plant = random_plant(np.random.default_rng(0), count=2, size=1)
    return replace(
        plant, A=np.array([[0.5, 0.6], [0.6, 0.5]]), c=np.full(2, -0.05), B=0 * plant.B, R=1e3 * np.eye(2)
    )


def test_it_is_the_rate_at_which_a_run_drifts_apart():
    plant = mutually_unstable()
    nudged = replace(plant, x0=plant.x0 + 1e-9)
    y, u = np.full((120, 2), 0.5), np.zeros((120, 2))
    apart = np.abs(replay(nudged.model(overlap=0), y, u)[0] - replay(plant.model(overlap=0), y, u)[0])[:, 0]
    assert error_radius(plant.model(overlap=0)) == pytest.approx(
        (apart[119] / apart[99]) ** (1 / 20), rel=1e-3
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fastest", [0.03, 3])
@pytest.mark.parametrize("radius", [0.9999, 1.0001])
def test_one_mode_is_told_from_a_crowd_near_the_unit_circle(radius, fastest, seed):
    """No sensor is of any use, so the error follows the plant: 30 slow waves, and one mode of `radius`."""
    rng = np.random.default_rng(seed)
    waves = (1 - rng.uniform(3e-4, 3e-3, 30)) * np.exp(1j * rng.uniform(0, fastest, 30))
    slow = block_diag(*([[w.real, w.imag], [-w.imag, w.real]] for w in waves), radius)
    plant = random_plant(rng, count=2, size=len(slow))
    plant = replace(plant, A=np.kron(np.full((2, 2), 0.5), slow), R=1e12 * np.eye(len(plant.R)))
    assert error_radius(plant.model(overlap=0)) == pytest.approx(radius, abs=2e-5)


def test_an_unstable_overlap_is_refused_and_a_wider_one_passes():
    with pytest.raises(ModelError, match=r"unstable.*1\.1.*--overlap"):
        check_stability(mutually_unstable().model(overlap=0))
    check_stability(mutually_unstable().model(overlap=1))


def test_an_unstable_mode_that_no_sensor_sees_is_refused():
    plant = random_plant(np.random.default_rng(0), count=1)
    plant = replace(plant, A=np.diag([0.5, 1.01]), C=np.array([[1.0, 0]]))
    with pytest.raises(ModelError, match="add a sensor"):
        check_stability(plant.model(method="centralized"))


@pytest.mark.parametrize("seed", range(4))
def test_a_leap_equals_its_steps_and_the_limit_solves_the_riccati_equation(seed):
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, radius=1.02)
    cross = 0.3 * plant.Q @ plant.C.T
    noise = plant.R + plant.C @ plant.Q @ plant.C.T
    recursion, present = Riccati(plant.A, plant.C, plant.Q, noise, cross), np.array([True, False, True, True])
    stepped = plant.P0
    for _ in range(16):
        stepped = recursion.step(stepped, present)
    np.testing.assert_allclose(recursion.step(plant.P0, present, 16), stepped, atol=1e-12)
    limit = solve_discrete_are(plant.A.T, plant.C.T, plant.Q, noise, s=cross)
    np.testing.assert_allclose(recursion.steady(), limit, atol=1e-10)
