"""Columns that rate readings, and the logs of HMI panels."""

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from koopmesh.plant.history import read_everything, table_from_frames
from koopmesh.protocol.errors import DataError

TIMES = [f"2024-03-14 10:0{minute}:00" for minute in range(4)]
RATED = [[0, 10], [nan, 11], [2, 12], [3, 13]]
UNRATED = [[0, 10], [1, 11], [2, 12], [3, 13]]
CODES = [
    ("DataQuality", "Good", "Bad"),
    ("OPC_QUALITY", "Good (Non-Specific)", "Uncertain Last Usable"),
    ("Quality", "Good", "Substituted"),
    ("Quality", "Good", ""),
    ("Quality", "G", "B"),
    ("Quality", True, False),
    ("Quality", 192, 0),
    ("QualityCode", "0xC0", "0x18"),
    ("StatusCode", 0, 2150694912),
    ("status", 0, -246),
    ("Status", "", "E"),
    ("Status", "OK", "Comm Fail"),
    ("Good", True, False),
    ("IsValid", "Y", "N"),
    ("Validity", 1, 0),
    ("Questionable", False, True),
    ("is_bad", 0, 1),
    ("NotValid", 0, 1),
    ("Qualität", "Gut", "Schlecht"),
    ("Gültig", "WAHR", "FALSCH"),
    ("Calidad", "Buena", "Mala"),
    ("QC flag", "", "M"),
]


def long(name, good, bad):
    rows = [
        f"{tag},{time},{10 * k + i},{bad if (k, i) == (0, 1) else good}"
        for i, time in enumerate(TIMES)
        for k, tag in enumerate("ab")
    ]
    return "\n".join([f"Tag,Time,Value,{name}", *rows])


def wide(header, good, bad):
    rows = [f"{time},{i},{bad if i == 1 else good},{10 + i},{good}" for i, time in enumerate(TIMES)]
    return "\n".join([f"time,{header}", *rows])


@pytest.mark.parametrize(("name", "good", "bad"), CODES)
def test_a_reading_that_is_not_good_is_set_aside(read, name, good, bad):
    for text in (
        long(name, good, bad),
        wide(f"a,a.{name},b,b.{name}", good, bad),
        wide(f"a,{name},b,{name}", good, bad),
    ):
        table = read(text)
        assert_array_equal(table.values, RATED)
        assert "set aside 1 cell" in " ".join(table.notes)


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 24)])
def test_the_codes_show_a_quality_under_any_name(read, good, bad):
    assert_array_equal(read(long("Zustandsbyte", good, bad)).values, RATED)
    assert_array_equal(read(wide("a,a.Byte,b,b.Byte", good, bad)).values, RATED)


@pytest.mark.parametrize("keys", [{}, {"good": 0}])
def test_a_historians_own_codes_beside_those_of_opc(read, keys):
    assert_array_equal(read(long("Quality,OPCQuality", "0,192", "0,0"), **keys).values, RATED)


def test_numbered_status_columns(read):
    assert_array_equal(read(wide("a,Sts_00,b,Sts_01", " ", "E")).values, RATED)


@pytest.mark.parametrize(("good", "bad"), [(0, 1), (1, 0), ("A", "P"), (3, 0)])
def test_codes_that_could_mean_anything_need_saying(read, good, bad):
    for text in (long("Status", good, bad), wide("a,a Status,b,b Status", good, bad)):
        with pytest.raises(DataError, match=r"line 2, column.*Status'.*`good`.*quality = false"):
            read(text)
        assert_array_equal(read(text, good=[good]).values, RATED)
        assert_array_equal(read(text, quality=False).values, UNRATED)


def test_declared_codes_hold_in_a_file_without_a_good_reading(read):
    text = wide("a,a Status,b,x", 1, 1)
    assert_array_equal(read(text, good=0).values[:, 0], [nan] * 4)
    with pytest.raises(DataError, match="unclear what the quality '1' means"):
        read(text)


def test_one_tags_codes_show_that_another_is_bad_throughout(read):
    rows = [f"{time},0,0,{i},192" for i, time in enumerate(TIMES)]
    table = read("\n".join(["time,a,a Quality,b,b Quality", *rows]))
    assert_array_equal(table.values.T, [[nan] * 4, range(4)])


def test_a_column_that_may_be_a_quality_is_named_and_can_be_declared(read):
    text = long("Kennung", "x", "y")
    assert "'Kennung' may give the quality" in read(text).notes[0]
    assert_array_equal(read(text, quality="Kennung", good="x").values, RATED)


def test_a_quality_finds_its_tag_by_name_and_a_lone_one_rates_the_row(read):
    rows = [f"{time},{i},{10 + i},Good,{'Bad' if i == 1 else 'Good'}" for i, time in enumerate(TIMES)]
    assert_array_equal(read("\n".join(["time,a,b,Quality_b,Quality_a", *rows])).values, RATED)
    table = read("\n".join(["time,a.Value,b [K],b_Q,a.Quality", *rows]), columns=["a.Value", "b [K]"])
    assert_array_equal(table.values, RATED)
    lone = "\n".join(["time,a,b,Quality", *(row.replace(",Good", "", 1) for row in rows)])
    assert_array_equal(read(lone).values, [[0, 10], [nan, nan], [2, 12], [3, 13]])


@pytest.mark.parametrize(
    ("header", "usual", "other"),
    [
        ("a,a Status,b,x", "Running", "Stopped"),
        ("a,a_error,b,x", 0.5, 1.25),
        ("a,Quality,b,x", 6, 7),
        ("a,Status,b,x", "Filling", "Heating"),
        ("a,Pump status,b,x", 1, 0),
        ("a,Q1,b,Q2", 1, 0),
        ("a,Status 1,b,Status 2", 1, 0),
        ("a,Q,b,Status", 1, 0),
        ("a,a_error,b,x", 1, -2),
    ],
)
def test_a_column_about_the_plant_sets_nothing_aside(read, header, usual, other):
    assert_array_equal(read(wide(header, usual, other)).values, UNRATED)


def test_typed_qualities(tmp_path):
    frame = pd.DataFrame(UNRATED, pd.to_datetime(TIMES), ["a", "b"])
    frame = frame.assign(a_good=[True, False, True, True], b_quality=[192.0, 192, 216, 192])
    frame.to_excel(tmp_path / "export.xlsx")
    assert_array_equal(table_from_frames([frame], ["a", "b"]).values, RATED)
    table, _ = read_everything([tmp_path / "export.xlsx"])
    assert table.columns == ("a", "b")
    assert_array_equal(table.values, RATED)


def test_a_panel_log(read, tmp_path):
    def row(tag, i, value, validity):
        serial = f"{(45365 + (600 + i) / 1440) * 1e6:.4f}".replace(".", ",")
        return f'"{tag}";"14.03.2024 10:0{i}:00";{value};{validity};{serial}'

    rows = [
        row(tag, i, f"{10 * k + i},0", int((k, i) != (0, 1))) for i in range(4) for k, tag in enumerate("ab")
    ]
    rows.insert(4, row("$RT_OFF$", 1, 0, 2))
    text = "\n".join(['"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', *rows, '"$RT_COUNT$";10;;;;'])
    for table in (read(text), read(text, time="Time_ms"), read_everything([tmp_path / "file1.csv"])[0]):
        assert (table.columns, table.times[1], table.period) == (("a", "b"), "2024-03-14T10:01:00", 60)
        assert_array_equal(table.values, RATED)
