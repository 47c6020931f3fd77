import pytest

from koopmesh.protocol.errors import SpecError
from koopmesh.protocol.spec.data_options import DataOptions, data_keys, parse_data_options
from koopmesh.protocol.spec.section import Section


def parse(**data):
    return parse_data_options(Section({"data": data}, "plant.toml"))


def test_short_forms():
    assert parse() == DataOptions()
    assert parse(time="Stamp", tag="Name", missing=-9999, separator="tab", header=True) == DataOptions(
        time=("Stamp",), tag=("Name",), missing=(-9999,), separator="\t", header=1
    )
    assert parse(time=False, header=False) == DataOptions(time=(), header=0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"dayfirst": True}, "Did you mean 'day_first'"),
        ({"day_first": "yes"}, "data.day_first: expected true or false"),
        ({"timezone": "Europe/Berln"}, "data.timezone: .* not a zone"),
        ({"timezone": "../etc"}, "data.timezone"),
        ({"timezone": "+30:00"}, "data.timezone"),
        ({"encoding": "hex"}, "data.encoding"),
        ({"separator": ";;"}, "data.separator"),
        ({"decimal": "comma"}, "data.decimal"),
        ({"header": 0}, "data.header"),
        ({"time": ["a", "b", "c"]}, "data.time"),
        ({"time_format": "DD/MM/YYYY"}, "data.time_format"),
        ({"missing": [True]}, "data.missing"),
        ({"year": 24}, "data.year"),
        ({"quality": True}, "data.quality"),
        ({"good": [[0]]}, "data.good"),
        ({"modes": {"Auto": 1}}, "data.modes.Auto: expected a tag's words"),
        ({"modes": {"Pump": {"On": "1"}}}, "data.modes.Pump.On: expected a number"),
    ],
)
def test_a_bad_key_is_named(data, message):
    with pytest.raises(SpecError, match=message):
        parse(**data)


def test_keys_from_arguments():
    settings = ["day_first=true", "decimal=,", "missing=[-1, 888.8]", "timezone=+01:00"]
    assert data_keys(settings) == {
        "day_first": True,
        "decimal": ",",
        "missing": [-1, 888.8],
        "timezone": "+01:00",
    }
    with pytest.raises(SpecError, match="KEY=VALUE"):
        data_keys(["transposed"])
