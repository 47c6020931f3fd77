"""The default method on the four reactors. benchmarks/accuracy.py has more seeds, and the soil."""

import numpy as np
import pytest

import koopmesh
from koopmesh.plant.simulators import make_simulator


@pytest.mark.parametrize(("noise", "limit"), [("rate", 0.0009), ("state", 0.017)])
def test_the_reactors_are_estimated_closely_with_honest_bands(noise, limit):
    errors, inside = [], []
    for seed in range(3):
        simulator = make_simulator("cstr", seed=seed, noise=noise)
        train, _, test = simulator.datasets()
        model = koopmesh.identify(simulator.spec, train.values, columns=train.columns)
        found = model.estimate(test.select(model.sensors + model.inputs))
        error = found.values - test.select(model.states)
        errors.append(np.sqrt(np.mean((error / np.ptp(train.select(model.states), axis=0)) ** 2)))
        inside.append(np.mean(np.abs(error) < 1.96 * found.std))
    assert max(errors) <= 1.1 * limit and np.median(errors) <= limit
    assert 0.9 <= np.mean(inside) <= 0.98
