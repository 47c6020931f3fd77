"""Faulty readings on the four reactors, whose temperatures are read with 0.3 K of noise."""

import numpy as np
import pytest

import koopmesh
from koopmesh.launch.api.model import Model
from koopmesh.launch.runners.in_process import identify_in_process
from koopmesh.plant.simulators import make_simulator
from support.mixer import ONLINE, SPEC, mixer

SENSOR, INPUT = 1, 5


@pytest.fixture(scope="module")
def plant():
    simulator = make_simulator("cstr", seed=3, noise="state")
    data = simulator.datasets()
    model = Model(identify_in_process(simulator.spec, data.train))
    readings = data.test.select(model.sensors + model.inputs)[:300]
    return model, readings, model.estimate(readings)


def altered(plant, rows, column, value):
    model, readings, _ = plant
    readings = readings.copy()
    readings[rows, column] = value
    return model.estimate(readings)


def rows_with(estimates, flag):
    return [k for k, flags in enumerate(estimates.flags) if flag in flags]


def test_clean_data_raises_no_flag(plant):
    assert not any(plant[2].flags)


@pytest.mark.parametrize("value", [1e29, -np.inf, 1e308, -9999, 0, 325])
@pytest.mark.parametrize("rows", [[100], [100, 101], list(range(100, 180))], ids=["once", "twice", "stuck"])
def test_a_spike_or_sentinel_counts_as_no_reading(plant, value, rows):
    faulty = altered(plant, rows, SENSOR, value)
    assert rows_with(faulty, "spike:TI2") == rows
    np.testing.assert_array_equal(faulty.values, altered(plant, rows, SENSOR, np.nan).values)


@pytest.mark.parametrize("value", [1e29, -9999, 0])
def test_a_run_may_begin_with_a_sentinel(plant, value):
    faulty = altered(plant, slice(20), SENSOR, value)
    np.testing.assert_array_equal(faulty.values, altered(plant, slice(20), SENSOR, np.nan).values)


def test_a_frozen_sensor_is_set_aside_until_it_moves(plant):
    faulty = altered(plant, slice(100, 200), SENSOR, plant[1][100, SENSOR])
    assert rows_with(faulty, "frozen:TI2") == list(range(105, 200))
    blank = altered(plant, slice(101, 200), SENSOR, np.nan)
    np.testing.assert_allclose(faulty["T2"][150:], blank["T2"][150:], atol=0.01)


def test_a_true_step_is_followed_and_its_bias_is_flagged(plant):
    stepped = altered(plant, slice(100, None), slice(4), plant[1][100:, :4] + 6)
    assert rows_with(stepped, "spike:TI2") == [100, 101]
    assert np.all(stepped["T2"][115:] - plant[2]["T2"][115:] > 4)
    assert set(range(150, 300)) <= {k for k, flags in enumerate(stepped.flags) if "bias:" in "".join(flags)}


def test_a_slow_drift_out_of_the_training_range_is_flagged(plant):
    drifted = altered(plant, slice(None), slice(4), plant[1][:, :4] + np.linspace(0, 40, 300)[:, None])
    assert not rows_with(drifted, "spike:TI2") and "outside:TI2" in drifted.flags[-1]


def test_a_wild_input_is_held(plant):
    faulty = altered(plant, [100], INPUT, 1e29)
    assert rows_with(faulty, "spike:Q2") == [100]
    np.testing.assert_array_equal(faulty.values, altered(plant, [100], INPUT, plant[1][99, INPUT]).values)


def test_an_input_beyond_its_history_is_used_and_flagged(plant):
    raised = altered(plant, slice(100, 110), INPUT, 3e4)
    assert rows_with(raised, "outside:Q2") == list(range(100, 110))
    assert raised["T2"][108] > plant[2]["T2"][108]


@pytest.mark.parametrize("calm", [0, 100], ids=["from the first sample", "in mid-run"])
def test_a_real_upset_is_followed_even_by_a_model_that_trusts_itself(calm):
    """With rate noise the gain is tiny. Here the reactors really are 15 K hotter, all at once."""
    simulator = make_simulator("cstr", seed=0)
    train, _, test = simulator.datasets()
    model = Model(identify_in_process(simulator.spec, train))
    upset = simulator.test_from(train.select(model.states)[0])
    online = model.sensors + model.inputs
    found = model.estimate(np.vstack([test.select(online)[:calm], upset.select(online)[:60]]))
    error = (found.values[calm:] - upset.select(model.states)[:60])[:, ::2]
    assert (
        all(found.flags[calm : calm + 2])
        and np.abs(error[4:]).max() < 15 / 3
        and np.abs(error[30:]).max() < 1
    )


def test_a_sensor_may_rest_where_it_often_did_and_one_with_a_long_outage_is_still_missed():
    history, data = (frame.assign(warm1=frame.warm1.clip(63)) for frame in (mixer(900, 0), mixer(500, 1)))
    history.loc[500:, "warm2"] = np.nan
    model = koopmesh.identify({**SPEC, "identification": {"tune": False}}, history)
    data.loc[100:, "warm1"], data.loc[50, "warm2"] = 63, np.nan
    flags = model.estimate(data[ONLINE])["flags"]
    assert not flags.str.contains("frozen:warm1").any() and "missing:warm2" in flags[50]


def test_the_band_of_a_measured_state_holds_its_error_while_the_plant_has_shifted(plant):
    stepped = altered(plant, slice(100, None), slice(4), plant[1][100:, :4] + 6)
    error, std = (stepped["T2"] - plant[2]["T2"] - 6)[200:], stepped.std[200:, 2]
    assert np.all(std > 1.5 * plant[2].std[200:, 2]) and np.mean(np.abs(error) < 1.96 * std) > 0.95
