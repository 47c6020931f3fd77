"""Several files, several clocks, and long tables."""

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from koopmesh.protocol.errors import DataError


def at(minute):
    return str(np.datetime64("2024-06-05T00:00:00") + np.timedelta64(round(60 * minute), "s"))


def wide(names, minutes, offset=0):
    rows = (",".join([at(m), *[str(m + offset)] * len(names)]) for m in minutes)
    return "\n".join([",".join(["time", *names]), *rows])


def test_files_are_joined_in_time_whatever_their_order_and_overlap(read):
    table = read(wide("ba", range(20, 23)), wide("ab", range(4)), wide("ab", range(2, 6)))
    assert table.values[:, 0].tolist() == [0, 1, 2, 3, 4, 5, 20, 21, 22]
    assert table.steps.tolist() == [0, 1, 1, 1, 1, 1, 15, 1, 1]


def test_runs_on_the_same_clock_are_separate_recordings(read):
    table = read(wide("ab", range(200)), wide("ab", range(3), offset=1000))
    assert np.flatnonzero(table.steps == 0).tolist() == [0, 200]
    assert table.values[200:, 0].tolist() == [1000, 1001, 1002]


def test_files_without_time_are_separate_recordings(read):
    table = read("a,b,x\n1,2,7\n3,4,8\n", "b,a\n6,5\n", optional=["x", "y"])
    assert table.columns == ("a", "b", "x")
    assert_array_equal(table.values, [[1, 2, 7], [3, 4, 8], [5, 6, nan]])
    assert table.steps.tolist() == [0, 1, 0]


def test_a_slow_input_holds_for_its_period_and_a_slow_sensor_does_not(read):
    fast, slow = wide("a", range(30, 331, 30)), wide("ub", [20, 80, 140, 260])
    table = read(slow, fast, columns="aub", inputs="u")
    assert (table.period, table.times[0]) == (1800, at(30))
    assert_array_equal(table.values[:, 1], [20, 20, 80, 80, 140, 140, nan, nan, 260, 260, nan])
    assert_array_equal(table.values[:, 2], [20, nan, 80, nan, 140, nan, nan, nan, 260, nan, nan])


def test_a_fast_input_does_not_set_the_period(read):
    table = read(wide("a", [0, 5, 10]), wide("u", range(11)), columns="au", inputs="u")
    assert (table.period, table.values.tolist()) == (300, [[0, 0], [5, 5], [10, 10]])


def test_in_one_file_a_slow_input_holds_but_a_blank_stays_blank(read):
    rows = (f"{at(m)},{'' if m == 4 else m},{m if m % 3 == 0 else ''}" for m in range(12))
    table = read("\n".join(["time,a,b", *rows]), inputs="ab")
    assert np.flatnonzero(np.isnan(table.values[:, 0])).tolist() == [4]
    assert table.values[:, 1].tolist() == [m - m % 3 for m in range(12)]


def test_each_tag_may_have_its_own_time_column(read):
    rows = (f"{at(m)},{m}," + (f"{at(2 * m)},{2 * m}" if m < 3 else ",") for m in range(5))
    table = read("\n".join(["Timestamp,a,Timestamp,b", *rows]))
    assert_array_equal(table.values, [[0, 0], [1, nan], [2, 2], [3, nan], [4, 4]])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([wide("a", range(5)), wide("b", range(900, 905))], "cannot be aligned"),
        ([wide("ab", range(5)), "a,b\n1,2\n"], "file2.csv has no time column"),
        ([wide("ab", range(5)), "time,a,b\n2024-06-05T01:00Z,1,2\n"], "Set `timezone`"),
        ([wide("ab", range(5)), wide("xy", range(5))], "file2.csv: it holds no readings"),
        (["a\n1\n", "b\n2\n"], "each needs every column"),
        ([wide("ab", range(50)), wide("ab", np.arange(60, 70, 1.5))], "file2.csv: samples are 90 s apart"),
    ],
)
def test_files_that_do_not_belong_together(read, files, message):
    with pytest.raises(DataError, match=message):
        read(*files)


def test_a_long_table_with_lagging_stamps_quality_and_a_setpoint(read):
    rows = [f"{at(m)},a,{m},Good" for m in range(8)]
    rows += [f"{at(m + 0.05)},b,{m},{'Bad' if m == 2 else 'Good'}" for m in range(7)]
    rows += [f"{at(m)},u,{m},Good" for m in (0, 1.5, 2.2, 5.9)] + [f"{at(0)},mode,Auto,Good"]
    table = read("\n".join(["time,tag,value,quality", *rows]), columns="abu", inputs="u")
    assert_array_equal(table.values[:, 1], [0, 1, nan, 3, 4, 5, 6, nan])
    assert_array_equal(table.values[:, 2], [0, 0, 1.5, 2.2, 2.2, 2.2, 5.9, 5.9])
    assert "1 cell that 'quality' marks as not good" in " ".join(table.notes)


def test_a_status_column_beside_a_tag(read):
    table = read(f"time,a,a Status,b,Quality\n{at(0)},1,Good,2,Uncertain\n{at(1)},3,Bad,4,Good\n")
    assert_array_equal(table.values, [[1, nan], [nan, 4]])


def test_tags_may_be_numbers(read):
    rows = (f"{at(m)},{tag},{tag + m}" for m in range(2) for tag in (101, 205))
    table = read("\n".join(["time,id,value", *rows]), columns=["205", "101"])
    assert table.values.tolist() == [[205, 101], [206, 102]]


def test_a_tag_spread_over_columns(read):
    rows = [f"{at(m)},{plot},T,{m + k},K" for k, plot in ((0, "E1"), (10, "E2")) for m in range(5)]
    text = "\n".join(["date,Plot,Variable,Value,Unit", *rows])
    with pytest.raises(DataError, match=r"spread over 'Plot', 'Unit'.*`tag`"):
        read(text, columns=["T"])
    table = read(text, columns=["E2/T", "E1/T"], tag=["Plot", "Variable"])
    assert table.values.tolist() == [[m + 10, m] for m in range(5)]
