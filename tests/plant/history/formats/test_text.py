"""Encodings, separators, layouts and the spelling of numbers."""

import re

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from koopmesh.plant.history import read_history
from koopmesh.plant.history.cells import limits
from koopmesh.protocol.cells import spreadsheet_text
from koopmesh.protocol.errors import DataError, InputError

ROWS = [
    "2024-03-14T10:00:00,1.5,-1200.25",
    "2024-03-14T10:01:00,2.5,1300.5",
    "2024-03-14T10:02:00,3.25,1400.75",
]
BODY = "\n".join(ROWS) + "\n"
CLEAN = "time,a,b\n" + BODY
VALUES = [[1.5, -1200.25], [2.5, 1300.5], [3.25, 1400.75]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def untimed(text):
    return re.sub(r"(?m)^(time|2024[^,]*),", "", text)


SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces, also in the stamp": CLEAN.replace(",", "  ").replace("T", " "),
    "comment header": "# " + CLEAN.replace(",", " "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("1300", "1.300"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1300.5", '"1,300.5"'),
    "minus sign": CLEAN.replace("-1200", "−1200"),
    "trailing minus": CLEAN.replace("-1200.25", "1200.25-"),
    "brackets": CLEAN.replace("-1200.25", "(1200.25)"),
    "fortran": CLEAN.replace("2.5", "0.25D+01"),
    "case and spaces": " Time , A , B \n" + BODY,
    "titles": "Unit 3 export\nInterval,60\nExported,2024-05-01\n\n" + CLEAN,
    "many export details": "".join(f"setting {i},{i}\n" for i in range(40)) + CLEAN,
    "title that names a tag": "Tags,a\n" + CLEAN,
    "units": "time,a,b\n,K,m3/h\n" + BODY,
    "groups": ",Reactor,Reactor\n" + CLEAN,
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace(".25\n", ".25\n\n,,\n", 1) + ",,\n\n",
    "trailing separators": "time,a,b\n" + BODY.replace("\n", ",\n"),
    "totals": CLEAN + "Total,7.25,1501\n",
    "repeated header": CLEAN.replace(ROWS[2], "time,a,b\n" + ROWS[2]),
    "remark over two lines": "time,a,b,note\n" + BODY.replace("\n", ',"checked,\nfine"\n'),
    "long": "Tag,Timestamp,Value\n"
    + "".join(
        f"{tag},{row.split(',')[0]},{row.split(',')[i]}\n" for i, tag in ((1, "A"), (2, "b")) for row in ROWS
    ),
    "long without a header": "".join(
        f"{row.split(',')[0]},{tag},{row.split(',')[i]}\n" for row in ROWS for i, tag in ((1, "a"), (2, "b"))
    ),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_an_ordinary_file_gives_the_clean_table(read, content):
    table = read(content)
    assert table.columns == ("a", "b")
    assert_array_equal(table.values, VALUES)
    assert list(table.times) == [row[:19] for row in ROWS]
    assert (table.steps.tolist(), table.period) == ([0, 1, 1], 60)


def test_a_clean_file_has_no_notes(read):
    assert read(CLEAN).notes == ()


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "cp1251"},
        {"encoding": "utf-16"},
        {"separator": ";", "decimal": ","},
        {"separator": "whitespace"},
        {"header": 3},
        {"header": False},
        {"transposed": True},
        {"tag": ["Plot", "Variable"], "value": "Value"},
        {"time": ["Datum", "Zeit"], "time_format": "%d.%m.%Y %H:%M", "day_first": True},
        {"time_unit": "h", "sheet": "Export"},
    ],
)
def test_options_for_the_training_export_give_way_to_a_clean_file(read, options):
    table = read(CLEAN, **options)
    assert_array_equal(table.values, VALUES)
    assert table.period == 60
    assert_array_equal(
        read("a,b\n1.234,5.678\n2.345,6.789\n", **options).values, [[1.234, 5.678], [2.345, 6.789]]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,a,b\n", "no rows"),
        (CLEAN.replace(",b", ",bb"), r"no column 'b'\. Did you mean 'bb'"),
        (CLEAN.replace("time", "a"), "'a' could be both"),
        (CLEAN.replace("1300.5", "1,300.5"), "line 3: there are 4 cells for 3 columns"),
        (CLEAN.replace("-1200.25", '"-1200.25'), "line 2: a quotation mark"),
        (CLEAN + "time,b,a\n" + BODY, "line 5: a second header"),
        ("a;b\n1.234;7\n2.345;8\n", r"line 2, column 'a': 1\.234 may be.*decimal = "),
        ('a,b\n"1,234",7\n"2,345",8\n', "1,234 may be"),
        ("a,b\n1,two\n3,four\n", "line 2, column 'b': 'two' is not a number"),
        ("a b\n" + "1 2\n3\n" * 5, "too few cells"),
        (b"\x1f\x8b\x08" + bytes(50), "compressed"),
        (bytes(range(256)) * 4, "not a text table"),
        (b"PK\x03\x04" + bytes(50), "not a workbook"),
        (b"PAR1" + bytes(50), "Parquet file is damaged"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_by_name(read, content, message):
    with pytest.raises(DataError, match=rf"file1\.csv.*{message}"):
        read(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(DataError, match="Check the path"):
        read_history([tmp_path / "absent.csv"], ["a"])
    with pytest.raises(DataError, match="a folder"):
        read_history([tmp_path], ["a"])


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.234), (",", 1234)])
def test_the_decimal_option_settles_an_ambiguous_number(read, decimal, value):
    assert read("a;b\n1.234;7\n", decimal=decimal).values[0, 0] == value


def test_other_columns_settle_an_ambiguous_number(read):
    assert read("a;b;c\n1.234;7;0,5\n").values[0, 0] == 1234
    assert read("a;b;c\n1.234;7;0.5\n").values[0, 0] == 1.234


def test_numbers_are_read_to_the_last_bit(read):
    values = np.random.default_rng(0).normal(size=(50, 2)) * 10.0 ** np.arange(-25, 25)[:, None]
    assert_array_equal(read("a,b\n" + "".join(f"{a!r},{b!r}\n" for a, b in values.tolist())).values, values)


def test_status_text_and_declared_sentinels_are_counted_and_other_numbers_pass(read):
    table = read("a,b\nBad Input,-9999\n1e29,I/O Timeout\n-999,inf\nOff,2.5\n", missing=[-9999])
    assert_array_equal(table.values, [[nan, nan], [1e29, nan], [-999, nan], [nan, 2.5]])
    notes = " ".join(table.notes)
    assert "4 cells with text for a number ('Bad Input'" in notes
    assert "1 cell with a value declared missing, in 'b'" in notes


def test_a_dead_sensor_is_blank_and_a_switch_is_a_number(read):
    table = read("a,b\nBad Input,On\nBad Input,Off\nShutdown,on\nBad,1\n")
    assert_array_equal(table.values, [[nan, 1], [nan, 0], [nan, 1], [nan, 1]])
    assert "none at all of 'a'" in table.notes[-1]


def test_without_a_time_column_a_blank_row_keeps_its_place_and_totals_go(read):
    table = read("a,b\n1,2\n,\n\n3,4\nTotal,6\n")
    assert_array_equal(table.values, [[1, 2], [nan, nan], [3, 4]])
    assert (table.times, table.period) == (None, None)


def test_comments_in_a_whitespace_table_are_no_samples(read):
    assert_array_equal(read("# a b\n1 2\n# 7\n# 8 9\n#N/A 4\n5 6\n").values, [[1, 2], [nan, 4], [5, 6]])


def test_a_cut_off_row_is_set_aside_but_a_habit_of_short_rows_is_read(read):
    table = read(CLEAN + "2024-03-14T10:03:00,4")
    assert_array_equal(table.values, [*VALUES, [nan, nan]])
    assert "1 row with too few cells, from line 5" in table.notes[0]
    assert_array_equal(read("a,x,b\n1,0,9\n2,0\n3,0\n4,0\n").values, [[1, 9], [2, nan], [3, nan], [4, nan]])


def test_code_pages(read):
    assert read("T °C,b\n1,2\n".encode("cp1252"), columns=["T °C"]).values.tolist() == [[1]]
    russian = "Расход,b\n1,2\n".encode("cp1251")
    with pytest.raises(DataError, match="set `encoding`"):
        read(russian, columns=["Расход"])
    assert read(russian, columns=["Расход"], encoding="cp1251").values.tolist() == [[1]]


def test_names_that_differ_in_case_stay_apart(read):
    table = read("t,T,q,Q\n0,300,1,2\n5,301,3,4\n", columns=["T", "Q", "q"])
    assert table.values.tolist() == [[300, 2, 1], [301, 4, 3]]
    assert read("t,a\n0,1\n5,2\n", columns=["a"], optional=["T"]).columns == ("a",)


def test_columns_may_be_named_by_numbers(read):
    assert read("10,30\n1.5,2\n3,4\n", columns=["30"]).values.tolist() == [[2], [4]]


@pytest.mark.parametrize("name", ["=1+1", "+F", "-dP", "@x"])
def test_a_name_made_safe_for_spreadsheets_is_found_again(read, name):
    assert spreadsheet_text(name) == f"'{name}"
    assert read(f"{spreadsheet_text(name)},b\n1,2\n", columns=[name]).values.tolist() == [[1]]


def test_without_a_header_columns_are_numbered(read):
    assert read(" 1.0e+000\t 2\t\r\n 3\t 4\t\r\n", columns=["c2", "c1"]).values.tolist() == [[2, 1], [4, 3]]


def test_a_transposed_file_needs_saying_and_an_upright_one_beside_it_is_left_alone(read):
    values = np.random.default_rng(0).normal(size=(40, 3)).round(2) + np.array([10, 500, 90])
    upright, turned = ("\n".join(" ".join(map(str, row)) for row in part) for part in (values, values.T))
    with pytest.raises(DataError, match="transposed = true"):
        read(turned, columns=["c1"])
    table = read(turned, upright, columns=["c1", "c2", "c3"], transposed=True)
    assert_array_equal(table.values, np.vstack([values, values]))


def test_a_transposed_file_with_names(read):
    turned = "\n".join(map(",".join, zip(*(line.split(",") for line in CLEAN.split()), strict=True)))
    with pytest.raises(DataError, match="transposed = true"):
        read(turned)
    assert_array_equal(read(turned, transposed=True).values, VALUES)


def test_ten_of_two_thousand_columns(read):
    values = np.arange(20 * 2000).reshape(20, 2000)
    text = (
        "\t".join(f"tag {i}" for i in range(2000)) + "\n" + "\n".join("\t".join(map(str, r)) for r in values)
    )
    table = read(text, columns=[f"tag {i}" for i in range(7, 2000, 200)])
    assert_array_equal(table.values, values[:, 7::200])


@pytest.mark.parametrize(
    "limit", ["MAX_FILE_BYTES", "MAX_LINE_CHARACTERS", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"]
)
def test_sizes_beyond_the_limits_are_refused(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(DataError, match="more than 2 "):
        read(CLEAN)


@pytest.mark.parametrize("seed", range(3))
def test_a_damaged_file_gives_a_table_or_our_own_error(read, seed):
    random = np.random.default_rng(seed)
    originals = [c if isinstance(c, bytes) else c.encode() for c in (*SAME.values(), untimed(CLEAN))]
    for _ in range(80):
        content = bytearray(originals[random.integers(len(originals))])
        for at in random.integers(len(content), size=random.integers(1, 6)):
            content[at : at + random.integers(4)] = (
                random.choice(list(b'0129,;.:-+ "\n\tTe#\xff\0'), 1).astype("u1").tobytes()
            )
        try:
            table = read(bytes(content))
        except InputError as error:
            assert "file1.csv" in str(error)
        else:
            assert len(table.steps) == len(table) == len(table.times or table.steps)
            assert table.steps[0] == 0 and not np.isinf(table.values).any()
