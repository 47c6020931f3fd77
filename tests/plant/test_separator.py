import numpy as np
import pytest
from scipy.integrate import solve_ivp

from koopmesh.plant.simulators import Simulator, separator


def vapour_of(a, b):
    total = 3.5 * a + 1.0 * b + 0.5 * (1 - a - b)
    return 3.5 * a / total, b / total


def reactions(a, b, t):
    return 2.77e3 * 3600 * np.exp(-5e4 / (8.314 * t)) * a, 2.6e3 * 3600 * np.exp(-6e4 / (8.314 * t)) * b


def equations(_, x, q1, q2, q3):
    a1, b1, t1, a2, b2, t2, a3, b3, t3 = x
    ar, br = vapour_of(a3, b3)
    (r11, r12), (r21, r22) = reactions(a1, b1, t1), reactions(a2, b2, t2)
    return [
        5.04 * (1 - a1) + 50.4 * (ar - a1) - r11,
        5.04 * (0 - b1) + 50.4 * (br - b1) + r11 - r12,
        5.04 * (300 - t1) + 50.4 * (t3 - t1) + (240 * r11 + 280 * r12) / 4.2 + q1 / 4200,
        (55.44 * (a1 - a2) + 5.04 * (1 - a2)) / 0.5 - r21,
        (55.44 * (b1 - b2) + 5.04 * (0 - b2)) / 0.5 + r21 - r22,
        (55.44 * (t1 - t2) + 5.04 * (300 - t2) + q2 / 4200) / 0.5 + (240 * r21 + 280 * r22) / 4.2,
        60.48 * (a2 - a3) - 50.904 * (ar - a3),
        60.48 * (b2 - b3) - 50.904 * (br - b3),
        60.48 * (t2 - t3) + q3 / 4200,
    ]


@pytest.fixture(scope="module")
def history():
    simulator = Simulator(separator.process(), 0)
    train = simulator.datasets().train
    return train.select(simulator.spec.states), train.select(simulator.spec.inputs)


def test_a_step_agrees_with_an_adaptive_solver_to_well_within_the_disturbance(history):
    states, heats = history
    for k in [*range(50, len(states), 200), states[:, 2].argmax()]:
        exact = solve_ivp(equations, (0, 0.01), states[k], args=tuple(heats[k]), rtol=1e-10, atol=1e-12)
        error = np.abs(separator.advance(states[k], heats[k]) - exact.y[:, -1])
        assert (error < 0.1 * separator.DISTURBANCE_STD).all()


def test_at_rest_the_whole_plants_energy_and_component_balances_close():
    heat, state = np.array([1.2e6, 1.5e6, 0.9e6]), separator.INITIAL_CONDITION
    for _ in range(800):
        state = separator.advance(state, heat)
    a3, b3, t3 = state[6:]
    made_b, made_c = np.array(reactions(*state[:3])) + 0.5 * np.array(reactions(*state[3:6]))
    leaving = (10.08 - 0.504) * np.array([a3, b3]) + 0.504 * np.array(vapour_of(a3, b3))
    np.testing.assert_allclose(leaving, [10.08 - made_b, made_b - made_c], rtol=1e-6)
    released = 1000 * (240 * made_b + 280 * made_c)
    assert 10.08 * 4200 * (t3 - 300) == pytest.approx(heat.sum() + released, rel=1e-6)


def test_the_history_ranges_widely_and_follows_its_inputs(history):
    states, heats = history
    assert np.ptp(states[:, 2]) > 120 and np.ptp(states[:, 0]) > 0.6
    fractions = np.delete(states, np.s_[2::3], axis=1)
    assert fractions.min() >= 0 and (fractions[:, ::2] + fractions[:, 1::2]).max() < 1.01
    disturbances = states[1:] - separator.advance(states[:-1], heats[:-1])
    np.testing.assert_allclose(disturbances.std(axis=0), separator.DISTURBANCE_STD, rtol=0.05)
