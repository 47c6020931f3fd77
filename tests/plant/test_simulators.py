import tracemalloc
from dataclasses import replace
from datetime import datetime
from itertools import islice

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

from koopmesh.launch.commands.simulate import simulate
from koopmesh.plant.simulators import Simulator, chain, make_simulator, reactors, soil, write_datasets
from koopmesh.protocol.errors import DataError, InputError
from koopmesh.protocol.spec.spec_file import load_spec


def whole_run(simulator, columns):
    return np.vstack([table.select(columns) for table in simulator.datasets()])


def water_content(head):
    return 0.078 + (0.43 - 0.078) * (1 + (-3.6 * head) ** 1.56) ** (1 / 1.56 - 1)


def conductivity(head):
    saturation, m = (water_content(head) - 0.078) / (0.43 - 0.078), 1 - 1 / 1.56
    return 2.89e-6 * saturation**0.5 * (1 - (1 - saturation ** (1 / m)) ** m) ** 2


def test_reactors_have_the_papers_steady_state():
    steady = fsolve(reactors.derivative, reactors.INITIAL_CONDITION, (reactors.NOMINAL_HEAT,))
    np.testing.assert_allclose(steady, reactors.STEADY_STATE, rtol=0, atol=2e-4)


def test_a_reactor_step_agrees_with_an_adaptive_solver():
    start, heat = reactors.INITIAL_CONDITION, 1.1 * reactors.NOMINAL_HEAT
    exact = solve_ivp(lambda _, x: reactors.derivative(x, heat), (0, 0.025), start, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(reactors.NETWORK.advance(start, heat), exact.y[:, -1], rtol=0, atol=6e-5)


def test_reactor_data_follow_the_papers_settings():
    simulator = make_simulator("cstr", seed=3)
    assert [len(table) for table in simulator.datasets()] == [1000, 500, 500]
    assert simulator.spec.subsystems["reactor1"].neighbors == ("reactor2", "reactor4")
    states, sensors, heat = np.split(whole_run(simulator, simulator.columns), [8, 12], axis=1)
    np.testing.assert_array_equal(states[0], reactors.INITIAL_CONDITION)
    noise = (sensors - states[:, ::2]) / reactors.SENSOR_STD
    np.testing.assert_allclose(noise.std(axis=0), 1, atol=0.03)
    assert np.abs(heat - reactors.NOMINAL_HEAT).max() <= 2000
    assert list(np.flatnonzero(np.diff(heat[:, 0])) + 1) == list(range(60, 2000, 60))


@pytest.mark.parametrize(("noise", "low", "high"), [("rate", 0.01, 0.025), ("state", 0.9, 1.1)])
def test_a_rows_input_leads_to_the_next_row_but_for_the_disturbance(noise, low, high):
    rows = make_simulator("cstr", noise=noise).datasets().test.values
    predicted = np.array([reactors.NETWORK.advance(row[:8], row[12:]) for row in rows[:-1]])
    spread = ((rows[1:, :8] - predicted) / reactors.DISTURBANCE_STD).std(axis=0)
    assert low < spread.min() and spread.max() < high


def test_noise_is_bounded(monkeypatch):
    monkeypatch.setattr("koopmesh.plant.simulators.simulator.NOISE_BOUND", 1.0)
    rows = make_simulator("cstr").datasets().test.values
    assert np.abs((rows[:, 8:12] - rows[:, :8:2]) / reactors.SENSOR_STD).max() == pytest.approx(1)


def test_the_seed_decides_the_run():
    first, again, other = (make_simulator("cstr", seed=seed).datasets().test.values for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()


def test_the_reactors_start_from_a_given_state():
    simulator = Simulator(reactors.process(initial=reactors.STEADY_STATE), seed=0)
    datasets, replayed = simulator.datasets(), simulator.test_from(reactors.TABLE_1_STATE)
    np.testing.assert_array_equal(datasets.train.values[0, :8], reactors.STEADY_STATE)
    np.testing.assert_array_equal(replayed.values[0, :8], reactors.TABLE_1_STATE)
    np.testing.assert_allclose(replayed.values[-1], datasets.test.values[-1], rtol=1e-9)


def test_the_stream_repeats_the_test_set_and_goes_on_in_flat_memory():
    test, columns = make_simulator("cstr", seed=5).datasets().test, ["Q2", "TI1", "CA3"]
    stream = make_simulator("cstr", seed=5).stream(columns)
    samples = list(islice(stream, 501))
    np.testing.assert_array_equal([sample.values for sample in samples[:500]], test.select(columns))
    assert [sample.label for sample in samples[:500]] == test.times
    assert [(sample.number, sample.restart) for sample in samples] == [(k, k == 0) for k in range(501)]
    assert (datetime.fromisoformat(samples[500].label) - datetime.fromisoformat(test.times[-1])).seconds == 90
    tracemalloc.start()
    next(islice(stream, 500, None))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 30_000


def test_the_stream_names_a_column_that_it_lacks():
    with pytest.raises(DataError, match=r"no column 'ti1'.*'TI1'"):
        make_simulator("cstr").stream(["ti1"])


@pytest.mark.parametrize("units", [1, 2, 1000])
def test_every_unit_of_a_chain_has_the_same_steady_state(units):
    network, state = chain.network(units), np.tile(chain.STEADY_STATE, units)
    for _ in range(200):
        state = network.advance(state, np.full(units, chain.NOMINAL_HEAT))
    np.testing.assert_allclose(state, np.tile(chain.STEADY_STATE, units), rtol=0, atol=8e-5)


def test_a_chains_neighbours_are_its_true_couplings():
    spec, network = make_simulator("chain", units=5).spec, chain.network(5)
    state, heat = np.tile(chain.STEADY_STATE, 5), np.zeros(5)
    for j, name in enumerate(spec.subsystems):
        change = network.derivative(state + np.eye(10)[2 * j], heat) - network.derivative(state, heat)
        driven = [name == other.name or name in other.neighbors for other in spec.subsystems.values()]
        assert list(np.abs(change[::2]) > 1e-6) == driven


def test_soil_hydraulics_match_the_textbook_forms():
    head = -np.geomspace(0.01, 1, 20)
    computed, capacity = soil.hydraulics(head)
    np.testing.assert_allclose(computed, conductivity(head), rtol=1e-9)
    np.testing.assert_allclose(
        capacity, (water_content(head + 1e-6) - water_content(head - 1e-6)) / 2e-6, 1e-6
    )


def test_soil_data_follow_the_papers_settings_and_conserve_water():
    simulator = make_simulator("soil")
    datasets = simulator.datasets()
    assert [len(table) for table in datasets] == [9600, 4800, 4800]
    heads, sensors, irrigation = np.split(np.vstack([table.values for table in datasets]), [96, 112], axis=1)
    nodes = [node - 1 for i in range(1, 9) for node in (12 * i - 10, 12 * i)]
    np.testing.assert_allclose((sensors - heads[:, nodes]).std(axis=0), 8e-3, rtol=0.015)
    np.testing.assert_array_equal(irrigation[:, 0], 1.944e-3 * (np.arange(19200) % 1440 < 480))
    stored = 0.0125 * (water_content(heads[-1]) - water_content(heads[0])).sum()
    assert stored == pytest.approx(irrigation[:-1].sum() / 60 - 60 * conductivity(heads[:-1, -1]).sum(), 0.03)
    assert heads.min() > -1 and heads.max() < -0.05


def test_the_wettest_irregular_irrigation_is_stable():
    rate = soil.IRREGULAR_RATES[1]
    wettest = brentq(lambda head: conductivity(head) - rate / 3600, -1, -1e-3)
    head = wettest + 1e-3 * (-1.0) ** np.arange(96)
    for _ in range(100):
        head = soil.advance(head, np.array([rate]), np.zeros(96))
    np.testing.assert_allclose(head, wettest, atol=3e-5)


def test_the_driest_irregular_irrigation_stays_inside_the_bounds():
    rate, watering = soil.IRREGULAR_RATES[1], soil.IRREGULAR_WATERING[1]
    pause = int(soil.IRREGULAR_PAUSE[1] * soil.balancing_pause(rate, watering))
    cycle = [np.array([rate])] * watering + [np.zeros(1)] * pause
    # A column that drains the schedule's mean flow is where the schedule leads in the long run.
    settled = brentq(lambda head: conductivity(head) - np.mean(cycle) / 3600, -1, -1e-3)
    process = replace(
        soil.process(), initial=np.full(96, settled), lengths=(3600, 1, 1), schedule=lambda _: iter(cycle * 3)
    )
    assert Simulator(process, 0).datasets().train.values[:, :96].min() > -0.8


def test_irregular_irrigation_varies_in_rate_and_length():
    rates = np.array(list(islice(soil.process("irregular").schedule(np.random.default_rng(0)), 19200)))
    distinct, lengths = np.unique(rates[rates > 0], return_counts=True)
    assert len(set(lengths)) > 5
    assert soil.IRREGULAR_RATES[0] <= distinct[0] < distinct[-1] <= soil.IRREGULAR_RATES[1]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cstrs", {}, "Did you mean 'cstr'"),
        ("soil", {"noise": "rate"}, "--noise applies to cstr and chain, not to soil"),
        ("cstr", {"units": 4}, "--units applies to chain"),
        ("chain", {"irrigation": "periodic"}, "--irrigation applies to soil"),
        ("cstr", {"noise": "states"}, "Did you mean 'state'"),
        ("chain", {"units": 0}, "1 to 10,000"),
        ("cstr", {"seed": -1}, "--seed"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(InputError, match=message):
        make_simulator(name, **options)


@pytest.mark.parametrize("process", [reactors.process(), soil.process(), chain.process(1)])
def test_written_files_read_back(process, tmp_path):
    simulator = Simulator(replace(process, lengths=(5, 4, 3)), 0)
    datasets = write_datasets(simulator, tmp_path)
    assert load_spec(tmp_path / "plant.toml") == simulator.spec
    for name, table in datasets._asdict().items():
        cells = np.loadtxt(tmp_path / f"{name}.csv", str, delimiter=",")
        assert list(cells[0]) == ["time", *simulator.columns]
        assert list(cells[1:, 0]) == table.times
        np.testing.assert_allclose(cells[1:, 1:].astype(float), table.values, rtol=1e-14)


def test_the_command_replaces_its_own_files(tmp_path):
    for units in (3, 2):
        result = CliRunner().invoke(simulate, ["chain", "--units", str(units), "--out", str(tmp_path)])
        assert result.exit_code == 0
        assert len(load_spec(tmp_path / "plant.toml").subsystems) == units
    assert {path.name for path in tmp_path.iterdir()} == {
        "plant.toml",
        "train.csv",
        "validate.csv",
        "test.csv",
    }


@pytest.mark.parametrize("name", ["plant.toml", "train.csv"])
def test_a_users_own_files_are_kept(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="would replace it"):
        write_datasets(make_simulator("cstr"), tmp_path)
    with pytest.raises(InputError, match="it is a file"):
        write_datasets(make_simulator("cstr"), tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
