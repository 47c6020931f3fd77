"""Late lab results: when they act, in what order, and what they gain."""

import numpy as np
import pytest

import koopmesh
from koopmesh.launch.runners.in_process import Mesh
from koopmesh.protocol.lab_results import lab_reports
from koopmesh.protocol.table import Sample
from support.mixer import ONLINE, SPEC, mixer

EVERY, DELAY = 20, 5
pytestmark = pytest.mark.filterwarnings("ignore:salt1")


def spec(**keys):
    parts = {**SPEC["subsystems"], "first": {**SPEC["subsystems"]["first"], **keys}}
    return {"sample_period": "1 min", "subsystems": parts, "identification": {"tune": False, "readout": True}}


def sampled(frame):
    return frame.assign(salt1=frame.salt1[::EVERY])


@pytest.fixture(scope="module")
def model():
    """Its history has the state on every row."""
    return koopmesh.identify(spec(labs=["salt1"], lab_delay="5 min", lab_max_age="100 min"), mixer(1200, 0))


def run(model, data, results, mesh=None, rows=None):
    """`results` maps the row of arrival to (row of the draw, value). salt1's (estimate, std) come first."""
    mesh, found = mesh or Mesh(model._model), []
    for k in rows or range(len(data)):
        drawn, value = results.get(k, (np.nan, np.nan))
        values = {**data.iloc[k], "salt1_result": value, "salt1_age": k - drawn}
        found.append(mesh.step(Sample(k, "", np.array([values[c] for c in model._model.spec.online])))[0])
    return np.array([each.values[1::2] for each in found]), found


def on_time(truth):
    return {k + DELAY: (k, truth[k]) for k in range(0, len(truth), EVERY)}


def test_a_result_first_acts_when_its_delay_is_over_and_raises_no_flag(model):
    data = mixer(140, 1)
    one = data.assign(salt1=data.salt1[[100]] + 0.01)
    without, found = model.estimate(data[ONLINE]), model.estimate(one)
    assert np.flatnonzero(found.salt1 != without.salt1)[0] == 100 + DELAY and not found["flags"].any()


def test_a_drift_is_followed_with_honest_bands(model):
    data = mixer(1500, 2)
    truth = data.salt1 + np.linspace(0, 0.4, 1500)
    without, found = model.estimate(data[ONLINE]), model.estimate(sampled(data.assign(salt1=truth)))
    assert np.abs(found.salt1 - truth)[100:].mean() < 0.1 * np.abs(without.salt1 - truth)[100:].mean()
    assert 0.9 < np.mean(np.abs(found.salt1 - truth) < 1.96 * found.salt1_std) < 0.99


def test_results_out_of_order_twice_or_corrected_end_as_if_they_had_come_in_order(model):
    data = mixer(200, 3)
    orderly = on_time(data.salt1)
    messy = {**orderly, 45: (40, 3.9), 130: (40, data.salt1[40]), 110: orderly[65], 112: orderly[105]}
    del messy[65]
    (expected, _), (found, results) = run(model, data, orderly), run(model, data, messy)
    np.testing.assert_allclose(found[130:], expected[130:], rtol=1e-12)
    assert np.abs(found[65:110, 0] - expected[65:110, 0]).min() > 0 and not len(results[112].labs)


def test_a_report_has_the_estimate_from_before_the_result(model):
    data = mixer(60, 3)
    found, results = run(model, data, {45: (40, data.salt1[40]), 50: (50, data.salt1[50])})
    (late,), (prompt,) = lab_reports(results[45].labs), lab_reports(results[50].labs)
    assert late[:5] == (1, 5, data.salt1[40], *found[40]) and late.used
    assert (
        prompt.estimate
        == run(model, data, {45: (40, data.salt1[40])})[0][50, 0]
        != prompt.value
        == found[50, 0]
    )


@pytest.mark.parametrize("gross", [4.6, -999, np.inf])
def test_a_gross_result_is_flagged_and_set_aside(model, gross):
    data = mixer(200, 4)
    results = on_time(data.salt1)
    found, raw = run(model, data, {**results, 105: (100, gross)})
    del results[105]
    np.testing.assert_allclose(found[:, 0], run(model, data, results)[0][:, 0], rtol=1e-12)
    assert raw[105].flags == ("spike:salt1",) and not lab_reports(raw[105].labs)[0].used


def test_a_true_shift_widens_the_band_at_the_first_result_and_is_followed_at_the_second(model):
    data = mixer(300, 5)
    truth = data.salt1 + 0.5 * (data.index >= 95)
    found, _ = run(model, data, on_time(truth))
    error = np.abs(found[:, 0] - truth)
    assert np.all(error[105:] < 4 * found[105:, 1]) and error[125:].max() < 0.06


@pytest.mark.parametrize("drawn", [20, -10, 140])
def test_a_result_that_is_too_old_or_from_outside_the_run_is_flagged_and_not_used(model, drawn):
    data = mixer(135, 6)
    found, raw = run(model, data, {130: (drawn, 4.1)})
    np.testing.assert_array_equal(found, run(model, data, {})[0])
    assert raw[130].flags == ("late:salt1",)


def test_the_bias_and_the_results_on_their_way_survive_a_restart(model, tmp_path):
    model.save(tmp_path)
    data, loaded = mixer(200, 7), koopmesh.load_model(tmp_path)
    results = {**on_time(data.salt1 + 0.02), 150: (80, data.salt1[80])}
    first, second = Mesh(model._model), Mesh(loaded._model)
    run(model, data, results, first, range(103))
    for old, new in zip(first.estimators, second.estimators, strict=True):
        new.restore(old.snapshot())
    resumed, _ = run(loaded, data, results, second, range(103, 200))
    np.testing.assert_allclose(resumed, run(model, data, results)[0][103:], rtol=1e-7)


@pytest.mark.parametrize("held", [False, True], ids=["mostly blank", "repeated on every row"])
def test_results_given_as_a_sensor_do_no_harm(held):
    history, data = sampled(mixer(1500, 0)), mixer(600, 8)
    without = koopmesh.identify(spec(), history).estimate(data[ONLINE])
    history, given = (frame.ffill() if held else frame for frame in (history, sampled(data)))
    with pytest.warns(UserWarning, match="taken for lab results"):
        model = koopmesh.identify(spec(sensors=["warm1", "salt1"]), history)
    found = model.estimate(given)
    assert np.std((found.salt1 - data.salt1)[30:]) < np.std((without.salt1 - data.salt1)[30:])
    assert np.mean(np.abs(found.salt1 - data.salt1) < 1.96 * found.salt1_std) > 0.88
    assert not found["flags"].str.contains("salt1").any() and "\n  salt1 " in model.describe()


def test_a_slow_signal_that_is_rounded_is_not_taken_for_held_results():
    history = mixer(600, 0)
    history["warm1"] = np.round(history.warm1 / 3) * 3
    assert koopmesh.identify(spec(), history)._model.subsystems["first"].labs is None


def test_on_a_linear_plant_it_comes_close_to_a_kalman_filter_that_is_run_again_from_each_draw():
    """docs/method.md quotes these figures. The hidden state is slow, and the sensor hardly sees it."""
    rng, rows = np.random.default_rng(0), 4000
    a, q, r = np.array([[0.8, 0.02], [0, 0.98]]), np.diag([0.01, 0.01]), 0.04
    x = np.zeros((rows, 2))
    for k in range(1, rows):
        x[k] = a @ x[k - 1] + rng.normal(0, 0.1, 2)
    y = x[:, 0] + rng.normal(0, 0.2, rows)

    def step(mean, p, k, with_result):
        mean, p = a @ mean, a @ p @ a.T + q
        for i, value, noise in [(0, y[k], r), (1, x[k, 1], 0)][: 1 + with_result]:
            gain = p[i] / (p[i, i] + noise)
            mean, p = mean + gain * (value - mean[i]), p - np.outer(gain, p[i])
        return mean, p

    prompt = late = (np.zeros(2), np.eye(2))
    again = np.zeros(rows)
    for k in range(rows):
        prompt = step(*prompt, k, k % EVERY == 0)
        late = prompt if k % EVERY >= DELAY else step(*late, k, False)
        again[k] = late[0][1]

    unit = {"states": ["seen", "hidden"], "sensors": ["y"], "measures": {"y": "seen"}, "labs": ["hidden"]}
    part = koopmesh.LinearSubsystem(
        transition={"u": a}, process_noise=q, sensor_noise=r, initial_covariance=1
    )
    model = koopmesh.linear_model(
        {"sample_period": 1, "subsystems": {"u": {**unit, "lab_delay": DELAY}}}, {"u": part}
    )
    results = np.where(np.arange(rows) % EVERY == 0, x[:, 1], np.nan)
    ours, without = (model.estimate({"y": y, **labs}).hidden for labs in ({"hidden": results}, {}))
    best = np.std(again - x[:, 1])
    ratios = [np.sqrt(np.mean((found - x[:, 1]) ** 2)) / best for found in (ours, without)]
    assert ratios == pytest.approx([1.03, 1.29], abs=0.01)


def test_a_stretch_that_was_logged_more_slowly_is_not_taken_for_results():
    history = mixer(1200, 0).set_axis(np.datetime64("2025-01-01") + np.arange(1200) * np.timedelta64(60, "s"))
    history = history[(np.arange(1200) < 600) | (np.arange(1200) % 4 == 0)]
    assert koopmesh.identify(spec(), history)._model.subsystems["first"].labs is None
