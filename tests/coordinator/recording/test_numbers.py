import numpy as np

from koopmesh.coordinator.recording.numbers import csv_rows


def test_every_float_reads_back_to_the_last_bit():
    values = np.frombuffer(np.random.default_rng(0).bytes(8 * 60_000)).reshape(-1, 6)[:, ::2]
    read = np.array([[float(cell or "nan") for cell in row.split(",")] for row in csv_rows(values)])
    np.testing.assert_array_equal(read, values)
    assert np.isnan(values).any()


def test_absent_values_are_blank_and_infinite_ones_are_not():
    assert csv_rows(np.full((2, 2), np.nan)) == [",", ","]
    assert csv_rows(np.array([[np.nan, -np.inf], [1.0, 0.25]])) == [",-inf", "1.0,0.25"]
