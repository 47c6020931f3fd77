"""Faulty inputs: the estimate is right, or flagged, or its band holds the error for as long as that lasts."""

import numpy as np
import pytest

import koopmesh
from koopmesh.launch.runners.in_process import Mesh
from support.linear import random_plant, replay
from support.mixer import HIDDEN, ONLINE, SPEC, mixer


@pytest.fixture(scope="module")
def model():
    return koopmesh.identify(SPEC, mixer(1500, 0))


def judged(model, data, truth):
    """The estimates, and the rows that have no flag although they err by over 4 standard deviations."""
    found = model.estimate(data[ONLINE])
    wrong = np.any([abs(found[s] - truth[s]) > 4 * found[f"{s}_std"] for s in HIDDEN], axis=0)
    return found, np.flatnonzero(wrong & (found["flags"] == "") & (found.index >= 30))


def flagged(found, flag):
    return np.flatnonzero(found["flags"].str.contains(flag)).tolist()


def test_a_calm_plant_is_hardly_flagged_though_its_set_point_rests(model):
    truth = mixer(600, 1, heat=np.full(600, 33.0))
    found, silent = judged(model, truth, truth)
    assert not len(silent) and (found["flags"] != "").mean() < 0.03 and not flagged(found, "heat")


def test_a_frozen_meter_is_flagged_until_it_moves_and_the_bands_close_after_it(model):
    truth = mixer(600, 2)
    data = truth.copy()
    data.loc[200:399, "flow"] = data.flow[200]
    found, silent = judged(model, data, truth)
    assert flagged(found, "frozen:flow") == list(range(205, 400)) and not len(silent)
    assert found.salt2_std[400] > 3 * found.salt2_std[199]
    assert found.salt2_std[599] == pytest.approx(found.salt2_std[199], rel=0.01)


@pytest.mark.parametrize("rows", [1, 2, 30])
@pytest.mark.parametrize("real", [False, True], ids=["the meter", "the flow"])
def test_a_drop_to_zero_is_flagged_and_leaves_no_silent_error(model, rows, real):
    flow = mixer(500, 3).flow.to_numpy().copy()
    dropped = np.where((np.arange(500) >= 200) & (np.arange(500) < 200 + rows), 0, flow)
    truth = mixer(500, 3, flow=dropped if real else flow)
    found, silent = judged(model, truth.assign(flow=dropped), truth)
    assert flagged(found, ":flow") == list(range(200, 200 + rows)) and not len(silent)


def test_a_brief_drop_of_a_meter_to_zero_is_not_used(model):
    data = mixer(300, 3)[ONLINE]
    zero, blank = (data.assign(flow=data.flow.mask(data.index.isin([100, 101]), v)) for v in (0, np.nan))
    np.testing.assert_array_equal(model.estimate(zero)[HIDDEN], model.estimate(blank)[HIDDEN])


def test_an_input_that_was_constant_is_flagged_while_it_differs_and_its_effect_is_allowed_for():
    model = koopmesh.identify(
        {**SPEC, "identification": {"tune": False}}, mixer(800, 0, flow=np.full(800, 6.0))
    )
    truth = mixer(600, 4, flow=np.repeat([6, 6.3, 6], [100, 200, 300]))
    found, silent = judged(model, truth, truth)
    assert flagged(found, "outside:flow") == list(range(100, 300)) and not len(silent)
    assert found.salt2_std[599] == pytest.approx(found.salt2_std[99], rel=0.01)


def test_an_input_on_a_slower_clock_is_flagged_only_when_it_is_overdue():
    history, data = (frame.assign(heat=frame.heat[::4]) for frame in (mixer(800, 0), mixer(200, 5)))
    model = koopmesh.identify({**SPEC, "identification": {"tune": False}}, history)
    data.loc[101:139, "heat"] = np.nan
    assert flagged(model.estimate(data[ONLINE]), "held:heat") == list(range(108, 140))


@pytest.mark.parametrize("column", ["flow", "warm1"])
@pytest.mark.parametrize("sentinel", [-200, -999.9])
def test_a_sentinel_counts_as_a_blank(model, column, sentinel):
    data = mixer(200, 6)[ONLINE]
    marked, blank = (
        data.assign(**{column: data[column].mask(data.index // 20 == 4, v)}) for v in (sentinel, None)
    )
    np.testing.assert_array_equal(model.estimate(marked)[HIDDEN], model.estimate(blank)[HIDDEN])


def blank_at_one_end(seed, **keys):
    """The first input of a chain of six goes from one end of its range to the other while it is blank."""
    rng = np.random.default_rng(seed)
    plant = random_plant(rng, count=6, radius=0.9)
    u = np.full((400, 6), 0.5)
    u[:, 0] = np.repeat([0.0, 1.0], [51, 349])
    _, y, _ = plant.simulate(rng, 400, inputs=u)
    blank = u.copy()
    blank[51:70, 0] = np.nan
    return plant.model(**keys), y, u, blank


@pytest.mark.parametrize("keys", [{"overlap": 1}, {"overlap": 2, "horizon": 1}, {"method": "centralized"}])
def test_every_band_grows_by_what_the_blank_input_does_to_that_estimate(keys):
    model, y, u, blank = blank_at_one_end(0, **keys)
    (right, usual, _), (held, std, _) = replay(model, y, u), replay(model, y, blank)
    error, widening = np.abs(held - right), 1.96 * (std - usual)
    # Until the input is back, that is the largest error so far.
    near = error.max(axis=0) > 0.01 * usual[50]
    assert near[4:].any()
    np.testing.assert_allclose(widening[69, near], error[:70, near].max(axis=0), rtol=0.05)
    assert np.all(error <= 1.02 * widening + 0.02 * usual)
    np.testing.assert_allclose(std[-1], usual[-1], rtol=1e-6)


@pytest.mark.parametrize("method", ["overlap", "partitioned", "iterative"])
def test_the_payloads_are_short_again_once_the_error_has_gone(method):
    model, y, _, blank = blank_at_one_end(1, method=method, iterations=3)
    mesh = Mesh(model)
    _, std, _ = replay(None, y, blank, mesh)
    assert np.all(std[68, :4] > 1.01 * std[50, :4])
    for agent, estimator in zip(mesh.plan, mesh.estimators, strict=True):
        assert len(estimator.begin(400, np.full(2, 0.5))) == estimator.payload_size(agent.name, 0)


@pytest.mark.parametrize("cut", [60, 75])
def test_a_snapshot_keeps_the_widened_bands(cut):
    model, y, _, blank = blank_at_one_end(2)
    first, second = Mesh(model), Mesh(model)
    replay(None, y[:cut], blank[:cut], first)
    for old, new in zip(first.estimators, second.estimators, strict=True):
        new.restore(old.snapshot())
    resumed = replay(None, y[cut:130], blank[cut:130], second, first=cut)[1]
    np.testing.assert_allclose(resumed, replay(model, y[:130], blank[:130])[1][cut:], rtol=1e-6)


def test_a_set_point_may_step_further_than_it_ever_did():
    heat = 25 + 2.5 * np.abs(np.arange(800) // 20 % 8 - 4)
    model = koopmesh.identify({**SPEC, "identification": {"tune": False}}, mixer(800, 0, heat=heat))
    found = model.estimate(mixer(300, 1, heat=np.repeat([25.0, 35.0], 150))[ONLINE])
    assert found.salt1_std[150:].max() == pytest.approx(found.salt1_std[149])
