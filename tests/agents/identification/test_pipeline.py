"""Identification against plants whose matrices are known, and on untidy histories."""

from dataclasses import replace

import numpy as np
import pytest

from koopmesh.agents.collective import Exchange, Total, run_together
from koopmesh.agents.estimation.mhe.system import assemble
from koopmesh.agents.estimation.registry import error_radius
from koopmesh.agents.identification import identify_subsystem
from koopmesh.agents.identification.data.cleaning import _compact, _wild, drop_wild_values
from koopmesh.agents.identification.data.training_data import TrainingData
from koopmesh.agents.identification.fit.least_squares import Moments
from koopmesh.agents.identification.fit.settings import Settings
from koopmesh.agents.identification.tuning.search import Search
from koopmesh.launch.api.model import Model
from koopmesh.launch.runners.in_process import identify_in_process
from koopmesh.protocol.errors import DataError
from koopmesh.protocol.spec.spec_file import parse_spec
from support.linear import kalman_filter, random_plant, replay


def identify(plant, table, **tables):
    return identify_in_process(parse_spec({**plant.document(), **tables}), table)


def transition(model):
    """A, in the data's units."""
    scaled = assemble({n: p.dynamics for n, p in model.subsystems.items()}, list(model.subsystems)).transition
    return scaled * np.outer(model.state_span, 1 / model.state_span)


def warnings_of(model):
    return " ".join(w for part in model.subsystems.values() for w in part.assessment.warnings)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_ridge_from_block_sums_equals_ridge_on_the_rows(rng):
    rows = 1e4 + rng.normal(size=(90, 5))
    rows[7, 1] = np.nan
    moments = Moments([slice(0, 30), slice(30, 60), slice(60, 90)], rows.__getitem__, 3)
    weights, offset = moments.ridge(1, np.array([0.1, np.inf, 0.0]))
    known = np.delete(rows, 7, axis=0)
    kept = np.delete(rows, [7, *range(30, 60)], axis=0)
    penalty = [[np.sqrt(len(kept) * 0.1 * known[:, 0].var()), 0]]
    centered = kept - kept.mean(axis=0)
    expected = np.linalg.lstsq(
        np.vstack([centered[:, [0, 2]], penalty]), np.vstack([centered[:, 3:], [0, 0]])
    )[0]
    np.testing.assert_allclose(weights, np.insert(expected.T, 1, 0, axis=1), atol=1e-9)
    errors = rows[30:60, 3:] - rows[30:60, :3] @ weights.T - offset
    np.testing.assert_allclose(moments.squared_error(1, weights, offset), (errors**2).sum(axis=0), rtol=1e-8)


def test_a_noise_free_plant_is_recovered_and_estimated_without_error(rng):
    plant = random_plant(rng, count=3)
    model = identify(plant, plant.table(*plant.simulate(rng, 200, noise=0)))
    np.testing.assert_allclose(transition(model), plant.A, atol=1e-5)
    x, y, u = plant.simulate(rng, 150, noise=0, inputs=np.outer(np.linspace(0.5, 3, 150), np.ones(3)))
    np.testing.assert_allclose(replay(model, y, u)[0][80:], x[80:], atol=1e-6)


def test_no_transition_is_fitted_across_the_join_of_two_recordings(rng):
    plant = random_plant(rng, count=2)
    runs = []
    for level in (0, 300):
        start = np.linalg.solve(np.eye(4) - plant.A, plant.B @ np.full(2, level) + plant.c)
        runs.append(replace(plant, x0=start).simulate(rng, 150, noise=0, inputs=level + rng.random((150, 2))))
    table = plant.table(*map(np.vstack, zip(*runs, strict=True)))
    table.steps[150] = 0
    model = identify(plant, table)
    np.testing.assert_allclose(transition(model), plant.A, atol=1e-3)
    assert "set aside" not in warnings_of(model)


def test_gaps_blanks_and_a_spike_in_the_history_leave_the_fit_exact(rng):
    plant = random_plant(rng, count=2)
    table = plant.table(*plant.simulate(rng, 400, noise=0))
    table.values[rng.random(table.values.shape) < 0.01] = np.nan
    table.values[50, 0], table.values[60:64, 4] = 1e29, -9999
    kept = np.delete(np.arange(400), [100, *range(200, 240)])
    table = replace(table, values=table.values[kept], steps=np.diff(kept, prepend=0))
    model = identify(plant, table)
    np.testing.assert_allclose(transition(model), plant.A, atol=1e-5)
    assert "x0: 1 values" in warnings_of(model) and "-9999" in warnings_of(model)


@pytest.mark.parametrize(
    ("column", "wild"),
    [
        ([*np.linspace(300, 302, 200), *[0] * 30], 30),
        ([*np.linspace(0, 1, 200), 1e29, -1e29, -9999], 3),
        ([*[0, 1] * 100, 1e29], 1),
        ([*[0] * 500, *np.geomspace(0.1, 20, 15)], 0),
        ([*[0] * 100, *[1] * 100, *[50] * 100], 0),
        ([*np.linspace(0, 1, 100), *np.linspace(500, 501, 100)], 0),
        ([*[0] * 100, *np.linspace(80, 81, 100)], 0),
    ],
    ids=["sentinel", "spikes", "binary", "rain", "set points", "two operating points", "off, then on"],
)
def test_only_what_is_no_operating_point_is_set_aside(column, wild):
    values = np.array(column, dtype=float)[:, None]
    drop_wild_values(values, ["a"])
    assert np.isnan(values).sum() == wild and np.isfinite(values[: len(values) - wild]).all()


def test_the_quick_test_passes_no_column_that_has_a_wild_value(rng):
    verdicts = []
    for _ in range(3000):
        column = rng.standard_t(rng.choice([0.5, 1, 5]), rng.integers(5, 120)).round(rng.integers(0, 4))
        column[rng.random(len(column)) < 0.05] = np.nan
        verdicts.append((_compact(np.sort(column)), bool(_wild(column).any())))
    assert set(verdicts) == {(True, False), (False, False), (False, True)}


def test_on_a_noisy_plant_it_comes_close_to_the_true_kalman_filter_with_honest_bands(rng):
    plant = random_plant(rng, count=3)
    model = identify(plant, plant.table(*plant.simulate(rng, 1500)))
    x, y, u = plant.simulate(rng, 1500)
    ours, std, results = replay(model, y, u)
    assert np.std(ours - x) < 1.04 * np.std(kalman_filter(plant, y, u)[0] - x)
    assert 0.93 < np.mean(np.abs(ours - x) < 1.96 * std) < 0.97
    held_out = np.concatenate([part.assessment.estimation for part in model.subsystems.values()])
    np.testing.assert_allclose(held_out * model.state_span, np.std(ours - x, axis=0), rtol=0.15)
    assert sum(bool(e.flags) for row in results for e in row) < 10


def test_constant_and_identical_columns_give_a_finite_model_and_are_named(rng):
    plant = random_plant(rng, count=2)
    x, y, u = plant.simulate(rng, 200)
    x[:, 1], x[:, 2], u[:, 0], y[:, 1] = x[:, 0], x[:, 0], 7, 0
    x[:, 3] = -2
    model = identify(plant, plant.table(x, y, u))
    for words in (
        "x0 and x1 are identical",
        "x0 and x2 are",
        "u0 is constant",
        "x3 is constant",
        "y1 is const",
    ):
        assert words in warnings_of(model)
    ours, std, _ = replay(model, y, u)
    assert np.isfinite(ours).all() and np.isfinite(std).all()
    np.testing.assert_allclose(ours[:, 3], -2, atol=1e-4)


@pytest.mark.parametrize("keys", [["inputs"], ["sensors"], ["inputs", "sensors"]])
@pytest.mark.parametrize("count", [1, 2])
def test_a_subsystem_may_lack_inputs_or_sensors(rng, keys, count):
    plant = random_plant(rng, count=count)
    document = plant.document()
    for key in keys:
        del document["subsystems"]["s0"][key]
    table = plant.table(*plant.simulate(rng, 200))
    model = Model(identify_in_process(parse_spec(document), table))
    found = model.estimate(table.select(model.sensors + model.inputs))
    truth = table.select(model.states)
    assert np.std(found.values - truth) < 1.05 * np.std(truth - truth.mean(axis=0))


def test_a_state_that_nothing_reveals_is_called_untold(rng):
    plant = random_plant(rng, count=1, size=3)
    x, _, u = plant.simulate(rng, 400)
    x[:, 2] = rng.normal(size=400)
    model = identify(plant, plant.table(x, x[:, :1], u))
    untold = model.subsystems["s0"].assessment.untold
    assert 2 in untold and 0 not in untold


def test_a_lift_is_chosen_where_the_plant_is_nonlinear_and_the_spec_overrules(rng):
    plant = random_plant(rng, count=1)
    u, x = np.repeat(rng.uniform(-1, 1, (100, 1)), 6, axis=0), np.zeros((600, 2))
    for k in range(1, 600):
        x[k] = 0.6 * x[k - 1] + [0.4 * u[k - 1, 0], u[k - 1, 0] ** 2] + rng.normal(0, 0.01, 2)
    table = plant.table(x, x[:, :1] + rng.normal(0, 0.01, (600, 1)), u)
    lifted = identify(plant, table, identification={"nonlinear": False}).subsystems["s0"]
    free = identify(plant, table).subsystems["s0"]
    assert "square" in lifted.inputs.functions and free.dynamics.remainder and not free.inputs.functions
    for part in (lifted, free):
        assert part.assessment.estimation[1] < 0.1 * part.assessment.regression[1]

    given = {"ridge": 0.003, "delays": 2, "hidden_ridge": 0.5, "readout": False}
    document = {**plant.document(lifting=lambda _: []), "identification": given, "estimator": {"overlap": 0}}
    fixed = identify_in_process(parse_spec(document), table).subsystems["s0"]
    assert (fixed.states.added, fixed.inputs.added, fixed.readout, fixed.overlap) == (0, 0, None, 0)
    assert fixed.dynamics.delays == 3 and dict(fixed.assessment.choices)["ridge"] == "0.003 (from the spec)"


def test_a_readout_makes_up_for_a_delay_that_the_model_lacks(rng):
    plant = random_plant(rng, count=1)
    signal = rng.normal(size=808)
    x = np.column_stack([signal[8:], signal[:-8] + rng.normal(0, 0.05, 800)])
    y, u = x[:, :1] + rng.normal(0, 0.01, (800, 1)), rng.random((800, 1))
    model = identify(plant, plant.table(x[:600], y[:600], u[:600]))
    assert model.subsystems["s0"].readout.share[1] < 0.01
    y[700] = np.nan
    ours, std, _ = replay(model, y[600:], u[600:])
    assert np.std((ours - x[600:])[12:100, 1]) < 0.07
    assert std[108, 1] > 5 * std[95, 1] and std[0, 1] > 5 * std[95, 1]

    bounded = replace(model, spec=parse_spec(plant.document(bounds=lambda _: {"x1": (-1, 1)})))
    limited, _, results = replay(bounded, y[600:], u[600:])
    assert np.abs(limited[:, 1]).max() <= 1 and any(row[0].constrained for row in results)


def test_lab_samples_of_a_state_are_learned_from_and_used(rng):
    plant = random_plant(rng, count=1)
    plant = replace(plant, A=np.array([[0.7, 0.02], [0.02, 0.97]]), c=np.zeros(2), C=np.array([[1.0, 0]]))
    x, y, u = plant.simulate(rng, 3000)
    lab = x.copy()
    lab[np.arange(3000) % 10 > 0, 1] = np.nan
    document = plant.document(sensors=lambda _: ["y0", "x1"])
    model = Model(identify_in_process(parse_spec(document), plant.table(lab[:2000], y[:2000], u[:2000])))
    assert "x1 is known only every 10 samples" in model.describe()
    found = model.estimate(np.column_stack([y, lab[:, 1], u])[2000:])
    error, std = (found["x1"] - x[2000:, 1]).reshape(-1, 10), found.std[:, 1].reshape(-1, 10)
    assert np.abs(error[:, 0]).max() < 1e-3 and np.std(error) < 0.7 * np.std(x[:, 1])
    # The doubt of a cold start falls for as long as the readout remembers it.
    assert np.all(np.diff(std[25:], axis=1) > 0)
    assert np.mean(np.abs(error) < 1.96 * std) > 0.88
    assert not any("missing:x1" in flags for flags in found.flags)


def test_the_overlap_is_widened_until_the_error_dynamics_are_stable(rng):
    """A growing wave goes round a ring with one sensor. In the history, feedback holds it in check."""
    plant = random_plant(rng, size=1, neighbors=[[4], [0], [1], [2], [3]])
    a = 1.02 * np.roll(np.eye(5), 1, axis=0)
    x, u = np.zeros((400, 5)), rng.normal(size=(400, 5))
    for k in range(399):
        u[k] -= 0.5 * a @ x[k]
        x[k + 1] = a @ x[k] + u[k] + rng.normal(0, 0.01, 5)
    document = {**plant.document(), "identification": {"tune": False}}
    for i in range(1, 5):
        del document["subsystems"][f"s{i}"]["sensors"]
    document["subsystems"]["s0"]["sensor_noise"] = 1e6
    table = plant.table(x, x, u)
    widened = identify_in_process(parse_spec(document), table)
    assert widened.overlap == 2 and widened.spectral_radius < 1
    document["estimator"] = {"overlap": 1}
    regularised = identify_in_process(parse_spec(document), table)
    assert regularised.overlap == 1 and regularised.spectral_radius < 1
    document["identification"]["ridge"] = 1e-6
    narrow = identify_in_process(parse_spec(document), table)
    assert narrow.spectral_radius > 1 and "estimating will be refused" in warnings_of(narrow)


def test_in_a_large_plant_only_the_subsystems_at_fault_are_regularised(rng):
    """The ring of the last test, beside a calm chain."""
    count, ring = 36, np.arange(5)
    plant = random_plant(rng, size=1, neighbors=[[4], [0], [1], [2], [3], [], *([i] for i in range(5, 35))])
    a = 0.5 * np.eye(count, k=-1)
    a[:6], a[ring, ring - 1 + 5 * (ring == 0)] = 0, 1.005
    x, u = np.zeros((400, count)), rng.normal(size=(400, count))
    for k in range(399):
        u[k, ring] -= 0.5 * (a @ x[k])[ring]
        x[k + 1] = a @ x[k] + u[k] + rng.normal(0, 0.01, count)
    document = {**plant.document(), "identification": {"tune": False, "assess": False}}
    for i in range(1, 5):
        del document["subsystems"][f"s{i}"]["sensors"]
    document["subsystems"]["s0"]["sensor_noise"] = 1e6
    model = identify_in_process(parse_spec(document), plant.table(x, x, u))
    ridges = np.array([float(dict(part.assessment.choices)["ridge"]) for part in model.subsystems.values()])
    assert (
        model.overlap == 1
        and error_radius(model) == pytest.approx(model.spectral_radius)
        and model.spectral_radius < 1
    )
    assert (ridges[ring] > 1e-6).any() and (ridges[5:] == 1e-6).all()
    np.testing.assert_allclose(transition(model)[5:], a[5:], atol=0.003)


def test_the_runners_up_are_neither_twins_of_the_best_nor_far_behind(rng):
    plant = random_plant(rng)
    spec, table = parse_spec(plant.document()), plant.table(*plant.simulate(rng, 60))
    search = Search(TrainingData(spec, "s0", table.select(spec.subsystems["s0"].columns), table.steps))
    noisier, twin, lifted = (
        Settings(noise_factor=10),
        Settings(ridge=1e-8),
        Settings(lift_level=1, lift_ridge=1),
    )
    search._scores = {Settings(): -5, twin: -4.99, lifted: -4.9, noisier: -4.8, Settings(hidden_ridge=1): -4}
    assert search.close_seconds() == [noisier]


def test_too_few_rows_and_an_empty_column_are_refused(rng):
    plant = random_plant(rng, count=2)
    with pytest.raises(DataError, match=r"12 rows are too few for subsystem 's0'.*at least 30"):
        identify(plant, plant.table(*plant.simulate(rng, 12)))
    table = plant.table(*plant.simulate(rng, 100))
    with pytest.raises(DataError, match="only 0 pairs of consecutive rows"):
        identify(plant, replace(table, steps=np.full(100, 50)))
    table.values[:, 1] = np.nan
    with pytest.raises(DataError, match="'x1' has 0 numbers"):
        identify(plant, table)


def test_an_agent_trades_only_within_its_neighbourhood(rng):
    plant = random_plant(rng, count=12, size=1, radius=0.5)
    spec, table = parse_spec(plant.document()), plant.table(*plant.simulate(rng, 100))
    partners, totals = set(), []

    def watched(program):
        reply = None
        while True:
            try:
                request = program.send(reply)
            except StopIteration as stop:
                return stop.value
            partners.update(request.peers if isinstance(request, Exchange) else ())
            totals.append(request.values.size if isinstance(request, Total) else 0)
            reply = yield request

    programs = {
        n: identify_subsystem(spec, n, table.select(s.columns), table.steps)
        for n, s in spec.subsystems.items()
    }
    run_together({**programs, "s0": watched(programs["s0"])})
    assert partners == {"s1", "s2", "s3", "s4"} and max(totals) <= 50


def test_without_an_assessment_the_model_is_the_same_and_still_warns(rng):
    plant = random_plant(rng, count=2)
    x, y, u = plant.simulate(rng, 200)
    u[:, 0] = 1
    full, quick = (
        identify(plant, plant.table(x, y, u), identification={"tune": False, "assess": assess})
        for assess in (True, False)
    )
    np.testing.assert_array_equal(replay(quick, y, u)[0], replay(full, y, u)[0])
    assert "not assessed" in Model(quick).describe() and "u0 is constant" in Model(quick).describe()


def test_a_list_of_variances_keeps_the_lifts_from_being_searched(rng):
    plant = random_plant(rng, count=1)
    spec = parse_spec(plant.document(process_noise=lambda _: [1e-2, 2e-2]))
    assert identify_in_process(spec, plant.table(*plant.simulate(rng, 100))).subsystems["s0"].states.size == 2
