"""Whatever the plant and its blanks: finite estimates or an InputError, and never a traceback."""

import warnings

import numpy as np
import pandas as pd
import pytest

import koopmesh
from koopmesh.agents.identification.fit import network
from koopmesh.protocol.spec.plant_spec import METHODS


def random_case(seed):
    rng = np.random.default_rng(seed)
    count, rows = int(rng.integers(1, 5)), int(rng.choice([45, 120, 200]))

    def some(names, share):
        return [name for name in names if rng.random() < share]

    inputs, subsystems = [f"u{i}" for i in range(4)], {}
    for i in range(count):
        states = [f"x{i}_{j}" for j in range(rng.integers(1, 4))]
        subsystems[f"s{i}"] = {
            "states": states,
            "inputs": some(inputs, rng.random()),
            "sensors": some([*states, f"y{i}"], rng.choice([0, 0.5])),
            "neighbors": some([f"s{j}" for j in range(count) if j != i], 0.5),
            **({"input_lifting": some(["square", "rbf", "products"], 0.5)} if rng.random() < 0.3 else {}),
            **({"lifting": some(["square", "rbf"], 0.5)} if rng.random() < 0.3 else {}),
            **({"bounds": {states[0]: [-1, 1]}} if rng.random() < 0.3 else {}),
        }
    states = [state for part in subsystems.values() for state in part["states"]]
    u = np.repeat(rng.normal(size=(rows, 4)), rng.integers(1, 9), axis=0)[:rows]
    x, gain = np.zeros((rows, len(states))), 0.2 * rng.normal(size=(len(states), 4))
    for k in range(3, rows):
        x[k] = (
            0.6 * x[k - 1] + 0.2 * np.roll(x[k - 1], 1) + gain @ u[k - 3] + rng.normal(0, 0.03, len(states))
        )
    frame = pd.DataFrame(np.hstack([x, u]), columns=states + inputs)
    frame = frame.assign(**{f"y{i}": 2 * frame[f"x{i}_0"] + rng.normal(0, 0.05, rows) for i in range(count)})
    for column in frame:
        first, kind = rng.integers(rows), rng.integers(8)
        blank = [
            [first],
            range(first, min(first + 25, rows)),
            rng.random(rows) < 0.05,
            np.arange(rows) % 3 > 0,
        ]
        if kind < len(blank):
            frame.loc[blank[kind], column] = np.nan
        elif kind == 4 and rng.random() < 0.3:
            frame[column] = float(rng.integers(2))
    settings = {"tune": seed % 5 == 0, "delays": int(rng.integers(4)), "readout": bool(rng.integers(2))}
    estimator = {"method": METHODS[seed % len(METHODS)], "horizon": int(rng.integers(1, 4)), "iterations": 3}
    if rng.random() < 0.4:
        settings["nonlinear"] = True
    for part in subsystems.values():
        if rng.random() < 0.3 and part["states"][-1] not in part["sensors"]:
            part.update(labs=part["states"][-1:], lab_delay=int(rng.integers(4)))
    return {
        "sample_period": 1,
        "subsystems": subsystems,
        "identification": settings,
        "estimator": estimator,
    }, frame


def outcome(seed):
    spec, frame = random_case(seed)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = koopmesh.identify(spec, frame).estimate(frame)
    except koopmesh.InputError:
        return "refused"
    return (
        "finite" if np.isfinite(found.drop(columns="flags")).all(axis=None) else f"not finite at seed {seed}"
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_random_plant_is_estimated_or_refused(monkeypatch):
    # How well a readout's network is trained is not the question here, and would take most of the time.
    monkeypatch.setattr(network, "STEPS", 20)
    outcomes = [outcome(seed) for seed in range(32)]
    assert set(outcomes) <= {"finite", "refused"} and outcomes.count("finite") >= 20
