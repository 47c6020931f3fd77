import json

import numpy as np
import pytest

from koopmesh.coordinator.scores.traces import Traces
from support.assessed import assessed_model, chain_document

OWN_SENSOR = {"subsystems": {"tank": {"states": ["T", "C"], "sensors": ["T"]}}}


def traced(model, columns, estimates, std, truth):
    traces = Traces(model, columns)
    rows = np.arange(len(estimates))
    for block in np.array_split(rows, min(len(rows), 7)):
        online = np.zeros((len(block), len(model.spec.online)))
        parts = (np.asarray(part, dtype=float)[block] for part in (estimates, std, truth))
        traces.add(list(map(str, block)), *parts, online)
    return traces


def test_scores_cover_every_row_and_skip_what_is_absent():
    random = np.random.default_rng(0)
    truth, error = random.normal(size=(2, 5003, 4))
    estimates = truth + error
    truth[random.random(truth.shape) < 0.2] = np.nan
    estimates[100:900, 1] = np.nan
    model = assessed_model(chain_document(2), span=np.array([2.0, 0.5]))
    traces = traced(model, ["C1", "T0", "C0"], estimates, np.ones_like(truth), truth[:, [3, 0, 1]])

    errors = (estimates - truth)[:, [0, 1, 3]]
    squares = np.nanmean((errors / [2, 0.5, 0.5]) ** 2, axis=0)
    coverage = (np.abs(errors) <= 1.959964).sum(axis=0) / np.isfinite(errors).sum(axis=0)
    scores = traces.scores()
    assert scores["rmse_scaled"] == pytest.approx(np.sqrt(squares.mean()))
    assert scores["rmse_scaled_hidden"] == pytest.approx(np.sqrt(squares[1:].mean()))
    assert scores["coverage_95"] == pytest.approx(coverage.mean())
    assert list(scores["states"]) == ["T0", "C0", "C1"]
    assert scores["states"]["C0"] == pytest.approx(
        {"rmse_scaled": squares[1] ** 0.5, "coverage_95": coverage[1]}
    )


@pytest.mark.parametrize("columns", [[], ["T"], ["T", "C"]])
def test_a_sensors_own_column_is_not_enough_for_a_score(columns):
    truth = np.array([[1.0, np.nan]])[:, : len(columns)]
    assert traced(assessed_model(OWN_SENSOR), columns, np.ones((1, 2)), np.ones((1, 2)), truth).scores() == {}


def test_a_seldom_sampled_state_weighs_as_much_as_a_sensor():
    truth = np.column_stack([np.linspace(0, 1, 100), np.full(100, np.nan)])
    truth[7, 1] = 1.0
    model = assessed_model(OWN_SENSOR)
    scores = traced(model, ["T", "C"], truth[:, [0, 0]] * [1, 0], np.full((100, 2), 0.1), truth).scores()
    assert scores["rmse_scaled"] == pytest.approx(0.5**0.5)
    assert scores["coverage_95"] == 0


@pytest.mark.filterwarnings("error")
def test_an_infinite_estimate_spoils_the_score_and_still_fits_json():
    wild = np.array([[0.0, np.inf]])
    scores = traced(assessed_model(chain_document(1)), ["C0"], wild, wild, np.zeros((1, 1))).scores()
    assert json.loads(json.dumps(scores, allow_nan=False))["rmse_scaled"] > 1e50
    assert scores["coverage_95"] == 0


@pytest.mark.parametrize("rows", [1, 1000, 1001, 20_011])
def test_kept_rows_are_few_evenly_spaced_and_keep_the_errors_peak(rows):
    traces, edges = Traces(assessed_model(chain_document(1)), ["C0"]), np.cumsum([1, 2, 256, 777] * 20)
    for block in np.split(np.arange(rows), edges[edges < rows]):
        values = np.column_stack([block, block]).astype(float)
        truth = values[:, :1] + 3 * (values[:, :1] == rows - 1)
        traces.add(list(map(str, block)), values, values + 1, truth, values[:, :1] + 2)
    kept = traces.kept()
    numbers = np.arange(0, rows, kept.stride)
    assert min(rows, 500) <= len(numbers) <= 1000
    assert kept.labels == list(map(str, numbers))
    for offset, part in enumerate((kept.estimates, kept.std, kept.online)):
        np.testing.assert_array_equal(part[:, 0], numbers + offset)
    assert list(kept.error_norm) == [0] * (len(numbers) - 1) + [3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [1e29, -9999, 1.7e308])
def test_a_sentinel_among_the_true_values_is_left_out_and_named(wild):
    truth = np.full((50, 1), 0.5)
    truth[[3, 9]] = wild
    estimates = np.full((50, 2), 0.6)
    traces = traced(assessed_model(chain_document(1), span=0.5), ["C0"], estimates, estimates, truth)
    assert traces.scores()["rmse_scaled"] == pytest.approx(0.2)
    (note,) = traces.notes()
    assert "C0 (2)" in note and "leave them out" in note


def test_a_doubtful_true_value_is_scored_and_named_and_one_that_the_estimate_follows_is_not_named():
    truth, estimates = np.array([[20.0], [500.0]]), np.array([[0, 0.0], [0, 500.0]])
    traces = traced(assessed_model(chain_document(1)), ["C0"], estimates, np.ones((2, 2)), truth)
    assert traces.scores()["rmse_scaled"] == pytest.approx(200**0.5)
    (note,) = traces.notes()
    assert "C0 (1)" in note and "include them" in note
