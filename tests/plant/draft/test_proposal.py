import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lfilter

from koopmesh.plant.draft.columns import DISCRETE
from koopmesh.plant.draft.proposal import propose
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.errors import DataError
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
    assert len(couplings(found) ^ couplings(truth)) <= units // 12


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
    found = propose(Table.consecutive(names, values), list("VWXYZ"), list("acegi"), split=True).subsystems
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
    }
    proposal = propose(
        Table.consecutive(list(columns), np.column_stack(list(columns.values()))), [], ["biased"]
    )
    assert proposal.left_out == {
        "constant": ["spare"],
        "a counter or a clock": ["record"],
        "text or empty": ["note"],
    }
    assert proposal.likely_inputs == ["valve"]
    assert [s.measures for s in proposal.subsystems if s.sensors] == [{"biased": "biased"}]


def chain(units, heat="Q"):
    """With another name for the `heat` inputs, such as Q_9, their numbers do not give the units."""
    simulator = make_simulator("chain", seed=units, units=units, noise="state")
    train, truth = simulator.datasets().train, list(simulator.spec.subsystems.values())
    names = [name.replace("Q", heat) for name in train.columns]
    inputs = [name for name in names if name.startswith(heat)]
    return Table.consecutive(names, train.values), inputs, [s.sensors[0] for s in truth], truth


def lagged(drive, pole=0.8):
    return lfilter([0, 1 - pole], [1, -pole], drive, axis=0)


def test_a_small_plant_stays_whole_with_every_input_and_sensor():
    table, inputs, sensors, truth = chain(16, "Q_9")
    (whole,) = propose(table, inputs, sensors).subsystems
    assert (len(whole.states), list(whole.inputs), whole.neighbors) == (32, inputs, ())
    assert whole.measures == {sensor: state for s in truth for sensor, state in s.measures.items()}


def test_a_large_plant_stays_whole_if_every_agent_would_hear_most_of_it():
    random = np.random.default_rng(0)
    transition, values = 0.12 * random.normal(size=(40, 40)), random.normal(size=(1000, 40))
    for k in range(1, len(values)):
        values[k] += transition @ values[k - 1]
    names = [f"x{i}" for i in range(40)]
    assert len(propose(Table.consecutive(names, values), [], names[::4]).subsystems) == 1


def test_a_large_chain_is_split_along_its_couplings_whatever_its_names():
    table, inputs, sensors, _ = chain(40, "Q_9")
    found = propose(table, inputs, sensors).subsystems
    owner = {state: s for s in found for state in s.states}
    assert len(found) >= 20 and max(len(s.neighbors) for s in found) <= 3
    for i in range(1, 40):
        upstream, unit = owner[f"T{i}"], owner[f"T{i + 1}"]
        assert upstream.name in (unit.name, *unit.neighbors) and inputs[i] in unit.inputs


@pytest.mark.parametrize("stop", ["zeros", "ambient", "frozen"])
def test_a_shutdown_does_not_mislead(stop):
    table, inputs, sensors, truth = chain(24)
    values, random = table.values, np.random.default_rng(0)
    cooling = np.exp(-np.arange(400) / 30)[:, None]
    off = values[500] * (0.5 + 0.5 * cooling) + 0.01 * random.normal(size=(400, values.shape[1]))
    stopped = {"zeros": 0 * off, "ambient": off, "frozen": np.tile(values[499], (400, 1))}
    values = np.vstack([values[:500], stopped[stop], values[500:]])
    found = propose(Table.consecutive(table.columns, values), inputs, sensors).subsystems
    assert [(s.states, s.measures) for s in found] == [(s.states, s.measures) for s in truth]
    assert len(couplings(found) ^ couplings(truth)) <= 1


def test_a_subsystem_hears_a_sensor_that_shares_a_disturbance_with_it():
    """Twenty separate units. The first one's hidden state and the last one's sensor feel the same gusts."""
    random = np.random.default_rng(0)
    inputs, gusts = random.normal(size=(2000, 20)), random.normal(size=2000)
    measured = lagged(inputs + 0.3 * random.normal(size=inputs.shape))
    hidden = lagged(measured + 0.1 * random.normal(size=inputs.shape))
    hidden[:, 0] += lagged(0.5 * gusts, 0.3)
    measured[:, -1] += lagged(gusts, 0.3)
    y, x, u = ([f"{letter}{i}" for i in range(20)] for letter in "yxu")
    found = propose(Table.consecutive(y + x + u, np.hstack([measured, hidden, inputs])), u, y).subsystems
    assert (("y19", "x19"), ("y0", "x0")) in couplings(found)
    assert len(found) == 20 and len(couplings(found)) <= 3


def test_clocks_counters_and_codes_are_no_states_but_their_lookalikes_are():
    random, k = np.random.default_rng(0), np.arange(600.0)
    wander = lagged(random.normal(size=600), 0.95)
    clocks = {
        "hr": k % 24,
        "weekday": k // 24 % 7,
        "c1": k + 0.2 * random.random(600),
        "meter": np.cumsum(k % 100 < 60) / 60,
        "remaining": 900 - k,
        "steam total": np.cumsum(np.exp(5 * wander)),
    }
    codes = {
        "c2": random.choice([192.0, 0.0, 64.0], 600, p=[0.9, 0.05, 0.05]),
        "pump": k // 50 % 2,
        "FT1.Status": random.integers(0, 6, 600).astype(float),
    }
    states = {
        "coarse": np.round(21 + wander / np.abs(wander).max()),
        "fouling": 1 - np.exp(-k / 200),
        "level": np.round(50 * wander),
        "residence time": 10 + wander,
    }
    columns = clocks | codes | states
    proposal = propose(Table.consecutive(list(columns), np.column_stack(list(columns.values()))), [], [])
    assert proposal.left_out == {"a counter or a clock": list(clocks), DISCRETE: list(codes)}
    assert proposal.subsystems[0].states == tuple(states)


def test_a_state_that_the_history_mostly_lacks_is_named_but_a_lab_sample_is_not():
    values = np.random.default_rng(0).normal(size=(1000, 3))
    values[100:, 1] = values[np.arange(1000) % 20 > 0, 2] = np.nan
    assert propose(Table.consecutive(["x", "trial", "lab"], values), [], []).patchy == {"trial": 0.1}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(30))
def test_any_table_gives_each_state_one_subsystem_and_keeps_every_input(seed):
    random = np.random.default_rng(seed)
    rows, count = random.choice([3, 12, 40, 300]), random.choice([3, 8, 40])
    values = lagged(random.normal(size=(rows, count))).round(random.choice([0, 1, 6]))
    values[random.random(values.shape) < random.choice([0, 0.05, 0.6], count)] = np.nan
    values[rows // 3 : random.integers(rows)] = random.choice([0, np.nan, -9999])
    values[1:, random.integers(count)] *= random.choice([0, 1e30])
    names = [f"c{i}" for i in range(count)]
    inputs, sensors = names[: random.integers(2)], names[1 : random.integers(1, count)]
    try:
        proposal = propose(Table.consecutive(names, values), inputs, sensors, split=seed % 3 > 0)
    except DataError as error:
        assert "no column is left" in str(error)
        return
    states = [state for s in proposal.subsystems for state in s.states]
    placed = {column for s in proposal.subsystems for column in s.columns}
    assert len(states) == len(set(states))
    assert placed.union(*proposal.left_out.values()) == set(names)


def test_blank_and_held_states_are_drafted_as_labs_but_a_coarse_instrument_is_not():
    rows, random = np.arange(2000), np.random.default_rng(0)
    results = random.normal(size=50).repeat(40)
    columns = {
        "u": random.normal(size=2000),
        "blank": np.where(rows % 40 == 0, results, np.nan),
        "held": results,
        "mostly off": np.where(rows // 40 % 3, 0, random.normal(size=50).repeat(40)),
        "coarse": np.sin(rows / 200).round(1),
    }
    table = Table.consecutive(list(columns), np.column_stack(list(columns.values())))
    assert propose(table, ["u"], []).subsystems[0].labs == ("blank", "held")
    unsure = propose(table, [], ["blank"])
    assert (unsure.subsystems[0].labs, unsure.likely_labs) == ((), ["blank", "held"])
