"""Cells that hold a unit or a mode."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from koopmesh.plant.draft import draft_spec
from koopmesh.plant.history import read_everything, read_history, table_from_frames
from koopmesh.protocol.errors import DataError


def timed(cells, day=14):
    return "time;a;b\n" + "".join(f"2024-03-{day} 10:{i:02};{cell};{i}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    "form", ["{} kW", "{}°C", "{} m3/h", "{}%", "{}\xa0m³/h", "{} deg C", "{} bar(g)", "{} 1/min", "${}"]
)
@pytest.mark.parametrize("numbers", [("1.5", "-2", "1,300.25"), ("1,5", "−2", "1 300,25")])
def test_a_unit_is_dropped_with_a_note(read, form, numbers):
    table = read(timed([*map(form.format, numbers), "Bad Input", "0", "7"]))
    assert_array_equal(table.values[:, 0], [1.5, -2, 1300.25, nan, 0, nan])
    assert "without their units: 'a in " in table.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1 kW,2 K\n3 kW,4 K\n",
        "Unit 3\na\tb\n1 kW\t2\n3 kW\t4\n",
        "Time,a,b\n0 sec,1 kW,2\n5 sec,3 kW,4\n",
        "time,tag,value\n0,a,1 kW\n0,b,2 K\n5,a,3 kW\n5,b,4 K\n",
    ],
)
def test_units_in_any_layout(read, tmp_path, text):
    for table in (read(text), read_everything([tmp_path / "file1.csv"])[0]):
        assert (table.columns, table.values.tolist()) == (("a", "b"), [[1, 2], [3, 4]])
        assert table.period == (5 if "ime" in text else None)


@pytest.mark.parametrize(
    "files",
    [
        [timed(["900 W", "1.1 kW", "950 W"])],
        [timed(["9 mW", "9 MW"])],
        [timed(["900 W", "950 W"]), timed(["1.1 kW", "1.2 kW"], 15)],
        ["time,tag,value,unit\n0,a,900,W\n0,b,2,K\n5,a,1.1,kW\n5,b,4,K\n"],
    ],
)
def test_mixed_units_are_refused(read, files):
    with pytest.raises(DataError, match=r"'a' comes in several units \('m?W', '[kM]W'\)"):
        read(*files)


def test_a_letter_after_a_few_numbers_is_no_unit(read):
    assert_array_equal(read(timed(["1", "2 E", "3"])).values[:, 0], [1, nan, 3])


@pytest.mark.parametrize(
    ("one", "zero"),
    [
        ("Auto", "Manual"),
        ("AUTO", "MAN"),
        ("On", "Off"),
        ("Ein", "Aus"),
        ("Remote", "Local"),
        ("Run", "Stop"),
    ],
)
def test_a_mode_has_one_number_whatever_else_the_file_holds(read, tmp_path, one, zero):
    assert_array_equal(read(timed([zero, one, "Bad", one])).values[:, 0], [0, 1, nan, 1])
    assert_array_equal(read_everything([tmp_path / "file1.csv"])[0].select(["a"])[:, 0], [0, 1, nan, 1])
    assert read(timed([one, one])).values[:, 0].tolist() == [1, 1]
    frame = pd.DataFrame({"a": pd.Categorical([zero, zero])})
    assert table_from_frames([frame], ["a"]).values.tolist() == [[0], [0]]


@pytest.mark.parametrize(
    ("words", "numbers"), [(["Hand", "Off", "Auto"], [1, 0, 2]), (["Heating", "Cooling", "Idle"], [1, 0, 2])]
)
def test_other_modes_take_the_key_that_the_refusal_offers(read, words, numbers):
    with pytest.raises(DataError) as refusal:
        read(timed(words))
    keys = tomllib.loads(re.search(r"modes = \{.*\}", str(refusal.value))[0])
    assert read(timed(words), **keys).values[:, 0].tolist() == numbers
    assert read(timed(words[2:]), **keys).values[0, 0] == numbers[2]
    later = read(timed([words[0], "Cascade"]), **keys)
    assert_array_equal(later.values[:, 0], [numbers[0], nan])
    assert "'Cascade' has no number" in later.notes[0]


def test_a_draft_keeps_the_numbers_of_an_inputs_modes(tmp_path):
    path, modes = tmp_path / "history.csv", np.repeat([0, 2, 1, 0, 1, 2], 10)
    path.write_text(timed(np.array(["Manual", "Auto", "Cascade"])[modes]))
    spec = draft_spec([path], inputs=["a"], sensors=["b"]).spec
    assert spec.data.modes == {"a": {"Manual": 0, "Auto": 1, "Cascade": 2}}
    assert_array_equal(read_history([path], spec.inputs, options=spec.data).values[:, 0], modes)
