import numpy as np
import pytest

from koopmesh.agents.estimation import make_estimator
from koopmesh.agents.estimation.batch import Batch
from koopmesh.protocol.model.plan import plan_agents
from support.linear import overlapping_mhe, random_plant


@pytest.mark.parametrize("horizon", [1, 3])
def test_once_the_start_is_forgotten_each_run_is_the_plain_estimator_on_its_own_model(horizon):
    rng = np.random.default_rng(0)
    plants = [random_plant(rng, radius=0.6) for _ in range(2)]
    models = [plant.model(horizon=horizon) for plant in plants]
    _, y, u = plants[0].simulate(rng, 60)
    batches = {agent.name: Batch() for agent in plan_agents(models[0])}
    for model in models:
        for agent in plan_agents(model):
            batches[agent.name].add(make_estimator(model, agent, unforced=True))
    for batch in batches.values():
        batch.start()
    for k in range(60):
        sent = {
            name: batch.begin(
                np.tile(y[k, i], (2, 1)), np.tile(u[[k, k - 1], i], (2, 1)), [] if k else [0, 1]
            )
            for i, (name, batch) in enumerate(batches.items())
        }
        found = np.hstack([batch.advance(sent) for batch in batches.values()])
    np.testing.assert_allclose(found, [overlapping_mhe(p, y, u, horizon, 1)[-1] for p in plants], atol=1e-7)
