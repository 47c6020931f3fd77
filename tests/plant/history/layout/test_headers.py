"""Headers that do not line up with their data, titles, and LabVIEW's segments."""

import pytest

from koopmesh.plant.history import read_everything
from koopmesh.protocol.errors import DataError

VALUES = [[1.5, 7], [2.5, 9], [4.5, 8]]


def lines(form, header):
    return "\n".join([header, *(form.format(i=i, a=a, b=b) for i, (a, b) in enumerate(VALUES, 1))])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ('"a","b"', '"{i}",{a},{b}'),
        ('"a" "b"', '"{i}" {a} {b}'),
        ("a,b", "2024-03-14 10:0{i},{a},{b}"),
        ("time,a,b", "{i},2024-03-14 10:0{i},{a},{b}"),
        ("time a b", "{i} 2024-03-14 10:0{i} {a} {b}"),
        ("time\ta\tb", "{i}\t{i}0\t{a}\t{b}"),
    ],
)
def test_row_names(read, tmp_path, header, form):
    for table in (read(lines(form, header)), read_everything([tmp_path / "file1.csv"])[0]):
        assert (table.columns, table.values.tolist()) == (("a", "b"), VALUES)


@pytest.mark.parametrize(
    ("header", "form"), [("a,b", "{a},{b},0"), ("sample,a,b", "{i},{a},{b},0"), ("a,b", "{a},{b},{i}")]
)
def test_a_column_without_a_name_is_not_taken_for_row_names(read, header, form):
    with pytest.raises(DataError, match="unclear which is which"):
        read(lines(form, header) + "\n4,0.5,6,0" * header.startswith("sample"))


@pytest.mark.parametrize("end", ["", ","])
def test_a_comma_within_brackets_belongs_to_the_name(read, end):
    table = read(lines("{i},{a},{b}" + end, "time,x[1,2],b"), columns=["x[1,2]", "b"])
    assert table.values.tolist() == VALUES


@pytest.mark.parametrize("end", ["", ","])
def test_another_comma_in_a_name_is_refused(read, end):
    with pytest.raises(DataError, match=r"every row has too few cells.*quotation marks"):
        read(lines("{i},0,{a},{b}" + end, "time,Flow,total,a,b" + end))
    assert read(lines("{i},0,{a},{b}" + end, "time,Flow, total,a,b")).values.tolist() == VALUES
    assert read(lines("{i},0,{a},{b}" + end, 'time,"Flow, total",a,b' + end)).values.tolist() == VALUES


def test_a_column_of_remarks_may_be_left_off_every_row(read):
    assert read(lines("{a},{b}", "a,b,Comment")).values.tolist() == VALUES


@pytest.mark.parametrize("separator", [",", " ", "\t", ";"])
@pytest.mark.parametrize(
    "title",
    ["Furnace", "Glass furnace data of unit 3", "Run 7, March\n", "Trial{0}{0}{0}", "Log\nBy shift B\n"],
)
def test_a_title_above_a_table_without_a_header(read, tmp_path, separator, title):
    text = lines("{a},{b},{a},{b}".replace(",", separator), title.format(separator))
    assert read(text, columns=["c1", "c4"]).values.tolist() == VALUES
    assert read_everything([tmp_path / "file1.csv"])[0].select(["c3", "c2"]).tolist() == VALUES


def test_a_title_above_stamps(read):
    text = lines("2024-03-14 10:0{i}:00,{b},{i}", "Unit 3 export")
    assert read(text, columns=["c2"]).values[:, 0].tolist() == [7, 9, 8]


def test_a_header_is_no_title(read):
    with pytest.raises(DataError, match=r"no column 'c1'.*header = false"):
        read(lines("{a} {b}", "Unit three"), columns=["c1"])
    assert read(lines("{a} {b}", "Unit three"), columns=["c1", "c2"], header=False).values.tolist() == VALUES


def labview(columns, header, *segments, step=0.5):
    text = (
        f"LabVIEW Measurement,\nWriter_Version,2\nX_Columns,{columns}\nTime,09:00:00\n***End_of_Header***,\n"
    )
    for second, rows in enumerate(segments):
        keys = {"Samples": 3, "Date": "2024/03/14", "Time": f"10:00:0{second}.2500000001", "X0": "0.0E+0"}
        keys |= {"X_Dimension": "Time", "Delta_X": step}
        text += ",\nChannels,2,,\n" + "".join(f"{key},{value},{value},\n" for key, value in keys.items())
        text += f"***End_of_Header***,,,\n{header},Comment\n" + rows.replace(" ", "\n") + "\n"
    return text


@pytest.mark.parametrize("marks", [{}, {",": "\t"}, {",": "\t", ".": ","}])
@pytest.mark.parametrize(
    "text",
    [
        labview("No", "X_Value,a,b", ",1.5,7,started ,2.5,9 ,4.5,8"),
        labview("No", "X_Value,a,b", ",1.5,7 ,2.5,9", ",4.5,8"),
        labview("One", "X_Value,a,b", "0.0,1.5,7 0.5,2.5,9", "0.0,4.5,8"),
        labview("Multi", "X_Value,a,X_Value,b", "0.0,1.5,0.0,7 0.5,2.5,0.5,9 1.0,4.5,1.0,8"),
    ],
    ids=["no time", "segments", "one time", "a time for each"],
)
def test_labview(read, tmp_path, text, marks):
    text = text.translate(str.maketrans(marks)).replace(
        "Writer_Version", f"Decimal_Separator{marks.get(',', ',')}{marks.get('.', '.')}\nWriter_Version"
    )
    for table in (read(text), read_everything([tmp_path / "file1.csv"])[0]):
        assert (table.select(["a", "b"]).tolist(), list(table.times)) == (VALUES, ["0", "0.5", "1"])


def test_labviews_default_step_is_no_period(read):
    table = read(labview("No", "X_Value,a,b", ",1.5,7 ,2.5,9", ",4.5,8", step=1), period=60)
    assert (table.values.tolist(), table.steps.tolist()) == (VALUES, [0, 1, 1])
