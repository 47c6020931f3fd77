import codecs
import json
import math

import pytest

from koopmesh.protocol.errors import SpecError
from koopmesh.protocol.spec.spec_file import load_spec, parse_spec, with_estimator

SPEC = """\
name = "réacteurs"
sample_period = "1.5 min"
[estimator]
process_noise = 0.1
[subsystems.a]
states = ["T1", "C1"]
inputs = ["Q"]
sensors = ["TI1"]
measures = { TI1 = "T1" }
neighbors = ["b"]
bounds = { C1 = [0, inf] }
[subsystems.b]
states = ["T2"]
inputs = ["Q"]
sensors = ["T2"]
process_noise = [1]
"""


def load(tmp_path, content):
    path = tmp_path / "plant.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_spec(path)


def test_a_spec_is_read_and_survives_strict_json(tmp_path):
    spec = load(tmp_path, SPEC)
    a, b = spec.subsystems.values()
    assert (spec.sample_period, spec.states, spec.online) == (90, ("T1", "C1", "T2"), ("TI1", "Q", "T2"))
    assert a.bounds == {"C1": (0, math.inf)} and b.measures == {"T2": "T2"}
    assert (a.weights.process_noise, b.weights.process_noise) == ((0.1,), (1,))
    assert parse_spec(json.loads(json.dumps(spec.document, allow_nan=False))) == spec
    assert with_estimator(spec, horizon=7, overlap=None).estimator.horizon == 7


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + SPEC.encode(),
        SPEC.encode("utf-16"),
        SPEC.replace("\n", "\r\n"),
        SPEC.replace("\n", "\r"),
    ],
)
def test_it_may_be_saved_as_windows_saves_it(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, SPEC)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("neighbors", "neighbours", r"subsystems\.a: unknown key 'neighbours'\. Did you mean 'neighbors'"),
        ("[estimator]", "[estimater]", "Did you mean 'estimator'"),
        ('["b"]', '["B"]', r"subsystems\.a\.neighbors: there is no subsystem 'B'\. Did you mean 'b'"),
        ('["b"]', '["a"]', "not its own neighbour"),
        ('states = ["T2"]', 'states = ["T2", "C1"]', r"b\.states: 'C1' is already among the states of 'a'"),
        ('states = ["T2"]', 'states = ["T2", "T2"]', "listed twice"),
        ('states = ["T2"]', 'states = "T2"', "expected a list"),
        ('states = ["T2"]', 'states = ["T2", "T2_std"]', "would share its output column"),
        ('states = ["T2"]\n', "", "at least one state"),
        ("[0, inf]", "[3, 1]", r"a\.bounds\.C1: the lower bound 3 is not below the upper 1"),
        ("[0, inf]", "[0, nan]", "expected a number"),
        ("C1 = [", "c1 = [", "Did you mean 'C1'"),
        ('TI1 = "T1"', 'TI1 = "T2"', r"measures\.TI1: 'T2' is not known"),
        ('sensors = ["T2"]', 'sensors = ["C1"]', "is a state of 'a'"),
        ('inputs = ["Q"]', 'inputs = ["T2"]', "Give it one role"),
        ("1.5 min", "1,5 min", "not a duration"),
        ("1.5 min", "5 m", "not a duration"),
        ("process_noise = 0.1", "horizon = 2.5", "whole number"),
        ("process_noise = 0.1", "process_noise = -1", "at least 0"),
        ("process_noise = 0.1", 'method = "central"', "Did you mean 'centralized'"),
        ("process_noise = [1]", 'lifting = ["squared"]', "Did you mean 'square'"),
        ('"T2"]', "“T2”]", "line 13.*straight quotes"),
        ("[estimator]", "[identification]\nfit = 'pinv'\nridge = 1\n[estimator]", "Remove one"),
    ],
)
def test_a_bad_spec_names_the_place_and_the_fix(tmp_path, old, new, message):
    with pytest.raises(SpecError, match=rf"plant\.toml: .*{message}"):
        load(tmp_path, SPEC.replace(old, new, 1))


def test_a_file_that_is_no_spec_is_refused(tmp_path):
    with pytest.raises(SpecError, match="line 1: the text is not UTF-8"):
        load(tmp_path, SPEC.encode("latin-1"))
    with pytest.raises(SpecError, match="there are none"):
        load(tmp_path, "")
    with pytest.raises(SpecError, match="cannot read"):
        load_spec(tmp_path / "absent.toml")
