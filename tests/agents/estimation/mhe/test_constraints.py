"""Each solver alone, against the optimality conditions."""

import numpy as np
import pytest

from koopmesh.agents.estimation.mhe.constraints import ActiveSet, OperatorSplitting


def correlation(rng, size):
    factor = rng.normal(size=(size, size)) + 2 * rng.normal(size=(1, size))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return 0.999 * factor @ factor.T + 0.001 * np.eye(size)


@pytest.mark.parametrize("solver", [ActiveSet, OperatorSplitting])
@pytest.mark.parametrize("seed", range(6))
def test_a_reused_solver_meets_the_optimality_conditions_as_a_fresh_one_does(solver, seed, capfd):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 30))
    matrix = correlation(rng, size)
    reused = solver(matrix)
    for scale in (1, 1e-3, 1e4, 1):
        lower = scale * rng.normal(-1, 1, size)
        lower[0] = scale
        upper = np.where(rng.random(size) < 0.5, np.inf, lower + scale * rng.uniform(0.5, 3, size))
        multipliers = reused(lower, upper)
        x, slack = matrix @ multipliers, 1e-6 * scale
        assert np.all((lower - slack <= x) & (x <= upper + slack))
        np.testing.assert_allclose(x[multipliers > slack], lower[multipliers > slack], atol=slack)
        np.testing.assert_allclose(x[multipliers < -slack], upper[multipliers < -slack], atol=slack)
        np.testing.assert_allclose(matrix @ solver(matrix)(lower, upper), x, atol=slack)
    assert capfd.readouterr().out == ""
