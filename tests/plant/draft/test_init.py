import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from koopmesh.launch.commands.init import init
from koopmesh.plant.history import read_history
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.errors import InputError
from koopmesh.protocol.spec.spec_file import load_spec

NAMES = ['T "top" [°C]', "flow, kg/h", "=level\\1"]


@pytest.fixture
def export(tmp_path):
    values = np.cumsum(np.random.default_rng(0).normal(size=(100, 3)), axis=0).round(2)
    frame = pd.DataFrame(values, pd.date_range("2024-03-04", periods=100, freq="5min"), NAMES)
    frame.assign(spare=0, shift="A").to_csv(
        tmp_path / "export.csv", sep=";", decimal=",", date_format="%d/%m/%Y %H:%M"
    )
    return tmp_path / "export.csv"


def run(export, *arguments):
    out = export.with_name("plant.toml")
    CliRunner().invoke(init, [str(export), "--out", str(out), *arguments], catch_exceptions=False)
    return out


def test_the_draft_loads_and_reads_its_own_data(export):
    out = run(export, "--inputs", "FLOW, kg/h", "--sensors", "t*", "--data", "day_first=true")
    spec = load_spec(out)
    assert (set(spec.states), set(spec.online), spec.sample_period) == (
        {NAMES[0], NAMES[2]},
        {*NAMES[:2]},
        300,
    )
    assert read_history([export], spec.columns, options=spec.data).times[0] == "2024-03-04T00:00:00"
    text = out.read_text("utf-8")
    assert '# Left out (constant): "spare"' in text and '# Left out (text or empty): "shift"' in text


def test_without_roles_it_says_what_to_fill_in(export):
    out = run(export, "--data", "day_first=false", "--sample-period", "10 min")
    assert (set(load_spec(out).states), load_spec(out).sample_period) == (set(NAMES), 600)
    assert "TO DO: No sensors are named" in out.read_text("utf-8")


def test_a_date_order_that_the_data_settles_is_kept_for_later_files(export):
    export.write_text(export.read_text("utf-8").replace("04/03", "14/03"), "utf-8")
    assert load_spec(run(export)).data.day_first is True


def test_a_few_rows_still_give_a_draft(export):
    export.write_text("a,b\n1,5.5\n3,2.5\n2,4.5\n")
    assert load_spec(run(export, "--sensors", "a")).states == ("a", "b")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], r"day_first.*--data KEY=VALUE"),
        (["--data", "dayfirst=true"], "Did you mean 'day_first'"),
        (
            ["--data", "day_first=true", "--inputs", "spar"],
            "--inputs: there is no column 'spar'. Did you mean",
        ),
        (["--data", "day_first=true", "--inputs", "spare", "--sensors", "spare"], "one role"),
        (["--data", "day_first=true", "--inputs", "*"], "no column is left"),
    ],
)
def test_bad_input_writes_nothing(export, arguments, message):
    with pytest.raises(InputError, match=message):
        run(export, *arguments)
    assert list(export.parent.iterdir()) == [export]


def test_nothing_is_replaced_unasked(export):
    out = export.with_name("plant.toml")
    out.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run(export, "--data", "day_first=true")
    with pytest.raises(InputError, match="one of the data files"):
        run(export, "--out", str(export), "--force")
    assert out.read_text() == "mine"
    assert load_spec(run(export, "--data", "day_first=true", "--force")).name == "export"


@pytest.mark.parametrize(
    ("value", "columns", "declared"),
    [(-9999, ["a"], True), (-200, ["a", "b", "wide"], True), (-200, ["a"], False), (500, ["a", "b"], False)],
)
def test_a_sentinel_is_declared_only_if_it_is_beyond_doubt(export, value, columns, declared):
    values = np.random.default_rng(0).random((200, 3)) * [1, 1, 1000]
    frame = pd.DataFrame(values, columns=["a", "b", "wide"])
    frame.loc[50:70, columns] = value
    frame.to_csv(export, index=False)
    out = run(export, "--data", "missing=Bad")
    assert load_spec(out).data.missing == (("Bad", value) if declared else ("Bad",))
    assert (f'# missing = ["Bad", {value}' in out.read_text("utf-8")) != declared


def test_a_switch_is_offered_as_an_input(export):
    level = np.random.default_rng(0).random(200)
    pd.DataFrame({"level": level, "pump": np.repeat(["On", "Off"] * 5, 20)}).to_csv(export, index=False)
    assert 'a few values only: "pump"' in run(export).read_text("utf-8")
    assert load_spec(run(export, "--inputs", "pump", "--force")).inputs == ("pump",)


def test_a_small_plant_is_split_on_request(export):
    train = make_simulator("chain", units=3).datasets().train
    pd.DataFrame(train.values, columns=[n.replace("Q", "Q_9") for n in train.columns]).to_csv(
        export, index=False
    )
    roles = "--inputs", "Q_*", "--sensors", "TI*", "--force"
    assert [len(load_spec(run(export, *roles, *more)).subsystems) for more in ([], ["--split"])] == [1, 3]


def test_modes_in_any_words_serve_as_an_input(export):
    level = np.random.default_rng(0).random(210)
    duty = np.repeat(["Heat", "Cool", "Purge"] * 7, 10)
    pd.DataFrame({"level": level, "duty": duty}).to_csv(export, index=False)
    assert "text holds modes" in run(export).read_text("utf-8")
    spec = load_spec(run(export, "--inputs", "duty", "--force"))
    numbers = read_history([export], spec.inputs, options=spec.data).values[:, 0]
    assert len(set(numbers)) == len(set(zip(duty, numbers, strict=True))) == 3
