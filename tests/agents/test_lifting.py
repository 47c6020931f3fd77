import sys

import numpy as np
import pytest

from koopmesh.agents.lifting import apply_lift, fit_scale, row_lift, with_functions
from koopmesh.protocol.errors import SpecError

HISTORY = np.random.default_rng(0).random((50, 2))


def lifting(*functions):
    return with_functions(fit_scale(HISTORY), functions, HISTORY)


def test_the_papers_lifts_follow_the_states():
    row = apply_lift(lifting("cbrt", "square", "exp", "products"), np.array([[-8.0, 1.0]]))[0]
    np.testing.assert_allclose(row, [-8, 1, -2, 1, 64, 1, np.exp(-8), np.e, -8])


@pytest.mark.parametrize("functions", [(), ("cbrt", "square", "exp"), ("products",), ("rbf", "exp")])
def test_lifts_are_finite_far_outside_the_history_and_alike_row_by_row(functions):
    lift, rows = lifting(*functions), np.array([[-1e6, 0.3], [7.0, 1e29], [0.0, 1.0]])
    lifted = apply_lift(lift, rows)
    assert lifted.shape == (3, lift.size) and np.isfinite(lifted).all()
    np.testing.assert_allclose([row_lift(lift)(row) for row in rows.tolist()], lifted, rtol=1e-14)


def test_each_radial_function_peaks_at_a_distinct_row_of_the_history():
    lift = lifting("rbf")
    peaks = apply_lift(lift, HISTORY)[:, 2:]
    assert np.all(peaks.max(axis=0) == 1) and len(set(peaks.argmax(axis=0))) == lift.added == 8


def test_a_constant_column_has_a_usable_scale():
    np.testing.assert_array_equal(
        fit_scale(np.array([[0.0, -3, 1], [0, -3, np.nan], [0, -3, 5]])).span, [1, 3, 4]
    )


@pytest.fixture
def own(tmp_path, monkeypatch):
    name = f"lifts_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(
        "import koopmesh, numpy as np\n"
        "wave = koopmesh.lift(lambda x: np.sin(x[:, 0]))\n"
        "root = koopmesh.lift(lambda x: np.sqrt(x))\n"
        "total = koopmesh.lift(lambda x: x.sum())\n"
        "unmarked = np.cos\n"
    )
    monkeypatch.chdir(tmp_path)
    yield name
    sys.modules.pop(name, None)


def test_a_users_lift_is_found_in_the_working_folder(own):
    lifted = apply_lift(lifting(f"{own}:wave"), np.array([[0.5, 0], [np.nan, 0]]))
    np.testing.assert_allclose(lifted[:, 2], [np.sin(0.5), np.nan])


@pytest.mark.parametrize(
    ("function", "message"),
    [("unmarked", "@koopmesh.lift"), ("absent", "cannot load"), ("total", "shape"), ("root", "NaN or inf")],
)
def test_a_faulty_lift_is_named(own, function, message):
    with pytest.raises(SpecError, match=f"{function}.*{message}|{message}.*{function}"):
        apply_lift(lifting(f"{own}:{function}"), -HISTORY)
