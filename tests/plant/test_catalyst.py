from itertools import islice

import numpy as np
from scipy.optimize import brentq

from koopmesh.plant.simulators import catalyst, make_simulator
from koopmesh.protocol.lab_results import with_results


def test_the_first_reactor_settles_where_its_balances_close():
    def left(temperature):
        return 4 / (1 + 0.6 * np.exp(5000 / 350 - 5000 / temperature))

    temperature = brentq(lambda t: 335 - t + 8 * (4 - left(t)) + 2 * (352 - t), 300, 400)
    state = catalyst.INITIAL_CONDITION
    for _ in range(300):
        state = catalyst.advance(state, np.array([10, 352, 350, 0.6]))
    np.testing.assert_allclose(state[:2], [temperature, left(temperature)], rtol=1e-8)


def test_a_stream_gives_the_files_results_an_hour_late_beside_the_true_values(monkeypatch):
    monkeypatch.setattr(catalyst, "LENGTHS", (48, 24, 240))
    simulator = make_simulator("catalyst", seed=3)
    spec, test = simulator.spec, simulator.datasets().test
    streamed = np.array([sample.values for sample in islice(simulator.stream(spec.online + spec.labs), 240)])
    online, truth = np.hsplit(streamed, [-2])
    np.testing.assert_array_equal(online, with_results(spec, test, 300.0).select(spec.online))
    assert np.flatnonzero(online[:, spec.online.index("CA2_age")] == 12).tolist() == list(range(12, 240, 24))
    assert np.isfinite(truth).all()
    assert 0.005 < np.nanstd(test.select(spec.labs) - truth) < 0.02
