import numpy as np
import pytest
from scipy.linalg import expm

from koopmesh.plant.draft.proposal import propose
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.table import Table


def couplings(subsystems):
    states = {s.name: s.states for s in subsystems}
    return {(states[neighbor], s.states) for s in subsystems for neighbor in s.neighbors}


@pytest.mark.parametrize(
    ("units", "noise", "seed"), [(4, "rate", 20), (12, "rate", 21), (4, "state", 22), (12, "state", 23)]
)
def test_the_chain_is_recovered(units, noise, seed):
    simulator = make_simulator("chain", seed=seed, units=units, noise=noise)
    truth = list(simulator.spec.subsystems.values())
    inputs, sensors = [s.inputs[0] for s in truth], [s.sensors[0] for s in truth]
    found = propose(simulator.datasets().train, inputs, sensors).subsystems
    assert [(s.states, s.measures) for s in found] == [(s.states, s.measures) for s in truth]
    assert all(true.inputs[0] in s.inputs for s, true in zip(found, truth, strict=True))
    assert len(couplings(found) ^ couplings(truth)) <= units // 6


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_ring_is_recovered_without_help_from_names_and_despite_bad_cells(seed, continuous):
    """Unit i has a measured and a hidden state, and drives unit i + 1 alone."""
    random, units = np.random.default_rng(seed), 5
    rates = np.kron(np.eye(units), [[-0.5, 0.2], [0.3, -0.4]])
    rates += np.kron(np.roll(np.eye(units), 1, axis=0), [[0.15, 0], [0, 0]])
    system = np.block([[rates, np.kron(np.eye(units), [[1], [0]])], [np.zeros((units, 3 * units))]])
    step = expm(system) if continuous else np.eye(3 * units) + system
    values = np.zeros((3000, 3 * units))
    values[:, 2 * units :] = np.repeat(random.normal(size=(600, units)), 5, axis=0)
    for k in range(len(values) - 1):
        values[k + 1, : 2 * units] = step[: 2 * units] @ values[k] + 0.05 * random.normal(size=2 * units)
    values[random.random(values.shape) < 0.005] = np.nan
    values[100, 3] = 1e29
    names = list("abcdefghijVWXYZ")
    found = propose(Table.consecutive(names, values), list("VWXYZ"), list("acegi")).subsystems
    pairs = [tuple(names[2 * i : 2 * i + 2]) for i in range(units)]
    assert [s.states for s in found] == pairs
    # A unit's input reaches the next unit within a sample too.
    assert all({"VWXYZ"[i]} <= set(s.inputs) <= {"VWXYZ"[i], "VWXYZ"[i - 1]} for i, s in enumerate(found))
    ring = {(pairs[i - 1], pairs[i]) for i in range(units)}
    assert ring <= couplings(found) and len(couplings(found) - ring) <= 1


def test_columns_of_no_use_are_left_out_and_a_biased_sensor_is_its_own_state():
    random = np.random.default_rng(0)
    level = np.cumsum(random.normal(size=300))
    columns = {
        "level": level,
        "biased": level + 1 + 0.1 * random.normal(size=300),
        "spare": np.ones(300),
        "record": np.arange(300.0),
        "note": np.full(300, np.nan),
        "valve": np.repeat(random.random(10), 30),
        "flow": np.where(np.arange(300) % 50, random.random(300), -9999),
    }
    proposal = propose(
        Table.consecutive(list(columns), np.column_stack(list(columns.values()))), [], ["biased"]
    )
    assert proposal.left_out == {
        "constant": ["spare"],
        "a counter or a clock": ["record"],
        "text or empty": ["note"],
    }
    assert (proposal.likely_inputs, proposal.sentinels) == (["valve"], [-9999])
    assert [s.measures for s in proposal.subsystems if s.sensors] == [{"biased": "biased"}]
