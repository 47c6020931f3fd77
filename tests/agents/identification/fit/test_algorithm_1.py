"""`fit = "pinv"` against the paper's Algorithm 1, written out."""

import numpy as np
import pytest

from koopmesh.plant.simulators import make_simulator
from support.paper_reference import reactors_by_algorithm_1


def scaled(values, like):
    return (values - like.min(axis=0)) / np.ptp(like, axis=0)


def phi(x):
    return np.hstack([x, np.cbrt(x), np.exp(x)]).T


def regress(targets, regressors):
    return targets @ regressors.T @ np.linalg.pinv(regressors @ regressors.T)


@pytest.fixture(scope="module")
def train():
    return make_simulator("cstr").datasets().train


@pytest.mark.parametrize("name", ["reactor1", "reactor2", "reactor3", "reactor4"])
def test_the_matrices_are_those_of_steps_2_and_3(train, name):
    model = reactors_by_algorithm_1()[0]
    own, fitted = model.spec.subsystems[name], model.subsystems[name].dynamics
    x = {j: train.select(part.states) for j, part in model.spec.subsystems.items()}
    z = {j: phi(scaled(states, states)) for j, states in x.items()}
    u = scaled(train.select(own.inputs), train.select(own.inputs))
    psi = np.vstack([z[name], *(z[j] for j in own.neighbors), u.T, np.cbrt(u).T])[:, :-1]
    blocks = regress(z[name][:, 1:], psi)

    assert list(fitted.transition) == [name, *own.neighbors]
    ours = np.hstack([*fitted.transition.values(), fitted.input_gain[:, 2:]])
    # ψψᵀ is ill conditioned, so two routes to the blocks agree less closely than their predictions do.
    np.testing.assert_allclose(ours, blocks, rtol=0, atol=1e-3)
    np.testing.assert_allclose(ours @ psi, blocks @ psi, rtol=0, atol=1e-6)
    assert not np.concatenate([fitted.offset, fitted.output_offset, fitted.input_gain[:, :2].ravel()]).any()

    y = phi(scaled(train.select(own.sensors), x[name][:, :1]))
    np.testing.assert_array_equal(fitted.output[0], np.eye(6)[0])
    np.testing.assert_allclose(
        fitted.output[1:] @ z[name], regress(y[1:], z[name]) @ z[name], rtol=0, atol=1e-6
    )

    disturbances, noise = z[name][:, 1:] - blocks @ psi, y - fitted.output @ z[name]
    for found, residuals in ((fitted.process_noise[name], disturbances), (fitted.sensor_noise, noise)):
        np.testing.assert_allclose(found.diagonal(), np.mean(residuals**2, axis=1), rtol=0.01)
    assert model.subsystems[name].readout is None
