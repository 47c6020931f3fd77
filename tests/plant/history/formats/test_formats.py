"""Workbooks, Parquet and DataFrames."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from koopmesh.plant.history import read_history, table_from_frames
from koopmesh.protocol.errors import DataError
from koopmesh.protocol.spec.data_options import DataOptions

FRAME = pd.DataFrame(
    {"a": [1.234, np.nan, 3.5], "b": [4, 5, 6]}, index=pd.date_range("2024-01-02", periods=3, freq="90s")
)
LABELS = [time.isoformat() for time in FRAME.index]


def test_a_workbook_with_a_title_status_text_and_other_sheets(tmp_path):
    path = tmp_path / "export.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["unit 3"], "version": [2]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="Data", startrow=3, startcol=2, na_rep="Bad Input")
        book.sheets["Data"]["A1"] = "Weekly export"
    table = read_history([path], ["a", "b"])
    assert_array_equal(table.values, FRAME)
    assert list(table.times) == LABELS


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    path = tmp_path / "export.xlsx"
    with pd.ExcelWriter(path) as book:
        FRAME.to_excel(book, sheet_name="May")
        (FRAME + 1).to_excel(book, sheet_name="June")
    with pytest.raises(DataError, match=r"'May', 'June'.*`sheet`"):
        read_history([path], ["a", "b"])
    assert_array_equal(read_history([path], ["a", "b"], options=DataOptions(sheet="june")).values, FRAME + 1)


def test_a_stray_cell_far_out_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD9000"] = "a", 1
    book.save(tmp_path / "stray.xlsx")
    with pytest.raises(DataError, match="cells in a sheet"):
        read_history([tmp_path / "stray.xlsx"], ["a"])


def test_parquet_with_a_zoned_index(tmp_path):
    FRAME.tz_localize("America/Chicago").to_parquet(tmp_path / "history.parquet")
    table = read_history([tmp_path / "history.parquet"], ["a", "b"])
    assert_array_equal(table.values, FRAME)
    assert list(table.times) == [f"{label}-06:00" for label in LABELS]


@pytest.mark.parametrize(
    ("frame", "times"),
    [
        (FRAME, LABELS),
        (FRAME.reset_index(names="stamp"), LABELS),
        (FRAME.set_axis(LABELS), LABELS),
        (FRAME.convert_dtypes().iloc[::-1], LABELS),
        (FRAME.astype(object).fillna("Bad Input"), LABELS),
        (FRAME.reset_index(names="time").melt("time").astype({"variable": "category"}), LABELS),
        (FRAME.set_axis(FRAME.index - FRAME.index[0]), ["0", "90", "180"]),
        (FRAME.reset_index(drop=True), None),
        (
            FRAME.set_axis([1704153600, 1704153690, 1704153780])[::-1],
            ["1704153600", "1704153690", "1704153780"],
        ),
    ],
)
def test_a_frame_is_read_and_left_as_it_was(frame, times):
    original = frame.copy()
    table = table_from_frames([frame], ["a", "b"], options=DataOptions(missing=(5,)))
    assert_array_equal(table.values, FRAME.replace(5, np.nan))
    assert (table.times and list(table.times)) == times
    assert table.period == (times and 90)
    pd.testing.assert_frame_equal(frame, original)


def test_an_empty_frame_is_refused():
    with pytest.raises(DataError, match="no rows"):
        table_from_frames([FRAME[:0]], ["a"])
