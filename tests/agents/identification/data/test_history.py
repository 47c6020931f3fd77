"""Shutdowns, sentinels and start-ups in a history, and the normal operation that is none of them."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import koopmesh
from koopmesh.agents.identification import prepare_history
from koopmesh.agents.identification.data.cleaning import drop_wild_values
from koopmesh.agents.identification.data.training_data import TrainingData
from koopmesh.launch.api.tables import as_table
from support.mixer import HIDDEN, ONLINE, SPEC, mixer

ROWS = 1200


def prepared(frame, spec=SPEC, **keys):
    plant = koopmesh.load_spec({**spec, "identification": keys})
    return prepare_history(plant, as_table(plant, frame, plant.columns, None))


def timed(frame):
    return frame.set_axis(pd.date_range("2025-01-01", periods=len(frame), freq="10min", name="time"))


def zeros(frame, rows):
    frame = frame.copy()
    frame.iloc[rows] = 0.0
    return frame


def cooled(frame, first, end, stop=True):
    """The vessels fall to 15 degrees, and warm up again."""
    frame, depth = frame.copy(), np.zeros(len(frame))
    for k in range(1, len(frame)):
        depth[k] = 0.88 * depth[k - 1] + 0.12 * (first <= k < end)
    for column in ("warm1", "warm2"):
        frame[column] += depth * (15 - frame[column])
    if stop:
        frame.loc[first : end - 1, ["heat", "flow"]] = 0.0
    return frame


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: zeros(f, slice(400, 480)),
        lambda f: zeros(f, slice(0, 80)),
        lambda f: zeros(f, slice(200, 900)),
        lambda f: zeros(f, np.arange(ROWS) % 80 > 70),
        lambda f: cooled(f, 400, 520),
        lambda f: cooled(f, 1100, 1200),
        lambda f: cooled(f, 400, 520, stop=False),
    ],
    ids=["zeros", "at the start", "most of the time", "every night", "ambient", "at the end", "inputs go on"],
)
def test_a_shutdown_is_set_aside_and_little_else(spoil):
    clean = mixer(ROWS, 0)
    history = spoil(clean)
    table, wrong = prepared(history), (abs(history - clean) > 3).any(axis=1).sum()
    assert table.select(["warm1"]).min() > clean.warm1.min() - 3
    assert wrong <= ROWS - len(table) <= wrong + 130
    assert "shut down" in table.warnings[0]


def test_the_model_is_as_good_as_without_the_shutdown_and_says_what_was_left_out(tmp_path):
    spec, today = {**SPEC, "identification": {"tune": False}}, mixer(400, 1)
    clean = koopmesh.identify(spec, mixer(ROWS, 0))
    with pytest.warns(UserWarning, match="shut down from 2025-01-03T18:40:00 to 2025-01-04T07:50:00"):
        koopmesh.identify(spec, timed(zeros(mixer(ROWS, 0), slice(400, 480)))).save(tmp_path)
    model = koopmesh.load_model(tmp_path)
    ours, best = ((m.estimate(today[ONLINE]) - today)[HIDDEN][30:].std() for m in (model, clean))
    assert all(ours < 1.1 * best) and "80 rows were set aside" in model.describe()


def batches(frame):
    """The feed stops and the salt is washed out in every batch, while the heating goes on."""
    idle = np.arange(len(frame)) % 60 < 12
    return frame.assign(flow=frame.flow * ~idle, salt1=frame.salt1 * ~idle)


@pytest.mark.parametrize(
    "history",
    [
        mixer(ROWS, 0),
        mixer(ROWS, 0).mul(np.where(np.arange(ROWS) // 300 == 1, 0.4, 1), axis=0),
        batches(mixer(ROWS, 0)),
        cooled(mixer(ROWS + 100, 0), 1, 100)[100:],
        mixer(ROWS, 0).assign(salt1=np.random.default_rng(0).lognormal(0, 1, ROWS)),
        mixer(ROWS, 0) - mixer(ROWS, 0).mean(),
    ],
    ids=["calm", "part load", "batches", "a start-up", "skewed", "centred"],
)
def test_normal_operation_is_kept(history):
    table = prepared(history)
    assert len(table) == ROWS and not table.warnings


def test_one_unit_of_many_is_set_aside_alone():
    units = [mixer(300, seed).add_suffix(f"_{seed}") for seed in range(6)]
    units[2] = zeros(units[2], slice(100, 150))
    parts = {
        str(i): {"states": list(u.columns[:4]), "inputs": list(u.columns[4:])} for i, u in enumerate(units)
    }
    table = prepared(pd.concat(units, axis=1), {"subsystems": parts})
    assert np.isnan(table.values).sum() == 50 * 6 == np.isnan(table.select(list(units[2]))[100:150]).sum()
    assert table.warnings[0].startswith("Subsystem 2 seems to have been shut down from row 100 to 149")


def test_the_spec_keeps_shutdowns_or_names_stretches():
    history = zeros(mixer(ROWS, 0), slice(400, 480))
    assert len(prepared(history, keep_shutdowns=True)) == ROWS
    table = prepared(history, keep_shutdowns=True, exclude=[[10, 19], [500, 599]])
    assert len(table) == ROWS - 110 and np.flatnonzero(table.steps == 0).tolist() == [0, 10, 490]
    stretches = [["2025-01-01 01:00", "2025-01-01T01:50"], [date(2025, 1, 2), "2025-01-02"]]
    assert len(prepared(timed(history), exclude=stretches)) == ROWS - 6 - 144 - 80


@pytest.mark.parametrize(
    ("stretches", "words"),
    [
        ([5, 9], "expected a list of"),
        ([[9, 5]], "ends before it begins"),
        ([["noon", "dusk"]], "not two numbers or two times"),
        ([[5, 9]], "runs from 2025-01-01T00:00:00.*in that style"),
        ([["2024-01-01", "2024-01-02"]], "no row lies from"),
        ([["2024-01-01", "2026-01-02"]], "too few.*as `exclude`"),
    ],
)
def test_a_stretch_that_cannot_be_meant_is_refused(stretches, words):
    with pytest.raises(koopmesh.InputError, match=words):
        prepared(timed(mixer(100, 0)), exclude=stretches)


@pytest.mark.parametrize(("sentinel", "alone"), [(-200, True), (9999, True), (-77, False), (7777, False)])
def test_a_sentinel_is_found_even_where_it_is_close_to_the_real_values(sentinel, alone):
    values = np.random.default_rng(0).uniform([0, 300, 20], [5, 2500, 60], (400, 3))
    values[::3, 1], values[50:90, 2] = sentinel, 100
    if not alone:
        values[100:110, 0] = sentinel
    found, _ = drop_wild_values(values, ["small", "wide", "valve"])
    assert found["wide"].tolist() == [sentinel] and np.isnan(values).sum(axis=0)[1:].tolist() == [134, 0]


def test_a_sentinel_of_the_history_is_a_blank_in_a_run():
    history, data = mixer(600, 0), mixer(100, 1)[ONLINE]
    history.loc[100:110, ["salt1", "warm1"]] = -37.0
    with pytest.warns(UserWarning, match="such as -37"):
        model = koopmesh.identify({**SPEC, "identification": {"tune": False}}, history)
    marked, blank = (data.assign(warm1=data.warm1.mask(data.index > 50, v)) for v in (-37.0, None))
    np.testing.assert_array_equal(model.estimate(marked)[HIDDEN], model.estimate(blank)[HIDDEN])


@pytest.mark.parametrize(("first", "expected"), [(0, 20), (600, 0)])
def test_only_the_beginning_of_a_recording_can_be_a_start_up(first, expected):
    history, spec = mixer(ROWS, 0), koopmesh.load_spec(SPEC)
    history.loc[first : first + 19, "salt1"] += 6
    table = as_table(spec, history, spec.columns, None)
    assert (
        TrainingData(spec, "first", table.select(spec.subsystems["first"].columns), table.steps)
        .start_up()
        .sum()
        == expected
    )
