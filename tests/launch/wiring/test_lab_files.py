"""Lab results in files: which row each belongs to, and at which sample it first acts."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import koopmesh
from koopmesh.launch.wiring.sources import open_files, read_history_files
from koopmesh.protocol.errors import DataError, SpecError

ROWS = 100
TIMES = pd.date_range("2025-03-01", periods=ROWS, freq="min", name="time")
PROCESS = pd.DataFrame({"T": np.sin(np.arange(ROWS)), "F": np.cos(np.arange(ROWS))}, TIMES)
UNIT = {"states": ["T", "CA"], "sensors": ["T"], "inputs": ["F"], "labs": ["CA"], "lab_delay": "10 min"}


def column(results):
    return pd.Series(results, dtype=float).reindex(range(ROWS)).to_numpy()


def own_file(results):
    """By minutes since the first row."""
    times = TIMES[0] + pd.to_timedelta(list(results), unit="min").round("s")
    return pd.DataFrame({"CA": list(results.values())}, times.rename("time"))


@pytest.fixture
def read(tmp_path):
    def read(*frames, period=60.0, **data):
        paths = [tmp_path / f"{i}.csv" for i in range(len(frames))]
        for path, frame in zip(paths, frames, strict=True):
            frame.to_csv(path, index=frame.index.name == "time")
        spec = koopmesh.load_spec({"subsystems": {"unit": UNIT}, "data": data})
        source = open_files(SimpleNamespace(spec=spec, period=period), paths)
        samples = list(source.samples(0))
        acts = {s.number: tuple(s.values[2:4]) for s in samples if np.isfinite(s.values[2])}

        def history():
            table = read_history_files(spec, paths)
            assert len(table) == source.rows
            return pd.Series(table.select(["CA"])[:, 0]).dropna().to_dict()

        return SimpleNamespace(acts=acts, history=history, rows=source.rows, notes=" ".join(source.notes))

    return read


def test_a_result_acts_a_delay_after_its_row_and_equal_ones_all_count(read):
    results = {0: 1, 20: 2, 40: 2, 41: 2, 95: 3}
    found = read(PROCESS.assign(CA=column(results)))
    assert found.acts == {10: (1, 10), 30: (2, 10), 50: (2, 10), 51: (2, 10)}
    assert (found.history(), found.notes) == (results, "")


@pytest.mark.parametrize("every", [1, 3])
def test_a_held_result_counts_once_and_not_where_the_file_begins(read, every):
    held = pd.Series(column({0: 1, 22: 2, 43: 3, 70: 2})).ffill().to_numpy(copy=True)
    held[30:33] = np.nan
    found = read(PROCESS, pd.DataFrame({"CA": held}, TIMES)[every // 2 :: every])
    assert found.acts == {32: (2, 10), 53: (3, 10), 80: (2, 10)}
    assert found.history() == {22: 2, 43: 3, 70: 2}
    assert "repeats its last result" in found.notes


def test_a_dense_history_keeps_its_chance_repeats(read):
    dense = np.sin(np.arange(ROWS) / 3).round(1)
    assert len(read(PROCESS.assign(CA=dense)).history()) == ROWS


@pytest.mark.parametrize("hold", [False, True])
def test_results_stamped_on_arrival_act_there_and_are_learned_at_their_draw(read, hold):
    results = pd.Series(column({4: 1, 30: 2, 99: 3}))
    found = read(PROCESS.assign(CA=(results.ffill() if hold else results).to_numpy()), lab_stamps="arrival")
    assert found.acts == {30: (2, 10), 99: (3, 10)}
    assert found.history() == {20: 2, 89: 3}


def test_a_file_of_results_keeps_the_grid_of_the_process_data(read):
    results = own_file({-300.5: 9, 7.05: 1, 20: 2, 33.9: 2, 71.5: 3, 400: 9})
    found = read(results, PROCESS)
    assert (found.rows, found.history()) == (ROWS, {8: 1, 20: 2, 34: 2, 72: 3})
    assert found.acts == {18: (1, 10), 30: (2, 10), 44: (2, 10), 82: (3, 10)}
    assert "left out 2 results of CA" in found.notes

    found = read(PROCESS.drop(TIMES[28:35]), own_file({30.5: 1, 104.2: 2}), lab_stamps="arrival")
    assert (found.acts, found.history()) == ({35: (1, 14)}, {21: 1, 95 - 7: 2})


def test_a_file_of_results_counts_time_in_the_unit_of_the_process_data(read):
    minutes = PROCESS.set_axis(pd.RangeIndex(ROWS, name="time"))
    hourly = pd.DataFrame({"CA": [1, 2]}, pd.Index([20, 80], name="time"))
    assert read(hourly, minutes).acts == {30: (1, 10), 90: (2, 10)}


def test_results_in_a_long_table_do_not_set_its_clock(read):
    long = pd.concat([PROCESS, own_file({7.3: 1, 50.9: 2})]).melt(ignore_index=False, var_name="tag").dropna()
    assert read(long).acts == {18: (1, 10), 61: (2, 10)}


def test_a_file_may_lack_the_results(read):
    found = read(PROCESS)
    assert (found.acts, found.rows) == ({}, ROWS)
    assert "no column 'CA'" in found.notes


def test_recorded_results_are_taken_as_they_stand(read):
    recorded = PROCESS.assign(CA_result=column({5: 1, 6: 1}), CA_age=column({5: 0, 6: 700}))
    found = read(recorded, lab_stamps="arrival")
    assert (found.acts, found.notes) == ({5: (1, 0), 6: (1, 700)}, "")
    assert read(recorded, period=600.0).acts == found.acts
    with pytest.raises(DataError, match="00:06:00, CA_result has a value and CA_age is nan"):
        read(recorded.assign(CA_age=column({5: 0})))


def test_a_delay_needs_a_period(read):
    untimed = PROCESS.assign(CA=column({30: 1})).reset_index(drop=True)
    assert read(untimed, lab_stamps="arrival").acts == {30: (1, 10)}
    with pytest.raises(SpecError, match=r"unit\.lab_delay is a duration.*sample_period"):
        koopmesh.identify({"subsystems": {"unit": UNIT}}, untimed)
