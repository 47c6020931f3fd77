"""An agent's step on the soil column, beside a warm solve of its full window QP.

OSQP is tried on each form of the QP, from a loose tolerance down. The fastest whose answers agree counts.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from koopmesh.agents.estimation import configure

from .figures import Disagreement, Figure
from .plants import Plant
from .window_qp import Condensed, Daqp, Osqp, Staged, States, solve_windows
from .windows import WindowProblem, capture, replay

AGREEMENT = 1e-5
"""In training ranges, as for do-mpc."""
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
FORMS = {Osqp: (States, Staged, Condensed), Daqp: (States,)}
CUT = 0.05
_SETTLED = 1100


def with_tight_bounds(model, states: np.ndarray):
    """The simulator never reaches its own bounds, so these cut `CUT` off each end of every state's range."""
    low, high = states.min(axis=0), states.max(axis=0)
    cut = CUT * (high - low)
    bounds = dict(zip(model.spec.states, zip(low + cut, high - cut, strict=True), strict=True))
    subsystems = {
        name: replace(subsystem, bounds={state: bounds[state] for state in subsystem.states})
        for name, subsystem in model.spec.subsystems.items()
    }
    return replace(model, spec=replace(model.spec, subsystems=subsystems))


def without_readouts(model):
    """A readout's bounds are no part of the plain window QP."""
    return replace(model, subsystems={n: replace(part, readout=None) for n, part in model.subsystems.items()})


def fastest(windows: list[WindowProblem], solver) -> tuple[float, dict]:
    """The median microseconds in the best form, and what each form that agrees came to."""
    ours, found = [window.answer for window in windows], {}
    for form in FORMS[solver]:
        for tolerance in TOLERANCES:
            times, answers = solve_windows(windows, form, solver, tolerance)
            if (difference := float(np.abs(answers - ours).max())) <= AGREEMENT:
                time = float(np.nanmedian(times))
                found[form.__name__] = {"us": time, "tolerance": tolerance, "largest_difference": difference}
                break
    if not found:
        raise Disagreement(f"{solver.__name__} agrees in no form of the window QP")
    return min(result["us"] for result in found.values()), found


def beside_solvers(title: str, step: float, windows: list[WindowProblem], target: float) -> Iterator[Figure]:
    for solver in FORMS:
        time, details = fastest(windows, solver)
        name = f"{title}: {solver.__name__.upper()}"
        yield Figure(name, "µs", step, time, target if solver is Osqp else None, details=details)


def measure(work: Path, short: bool) -> Iterator[Figure]:
    plant = Plant(work, "soil")
    model, test = plant.model, plant.test
    online, states = test.select(model.spec.online), test.select(model.spec.states)
    # One in the middle, whose region is the largest.
    agent, count = len(model.spec.subsystems) // 2, 4 if short else 25

    step = float(np.median(replay(model, online).step_us[:, agent]))
    windows = capture(model, online, range(_SETTLED, _SETTLED + count))[agent]
    yield from beside_solvers("Soil, step", step, windows, 50)

    tight = with_tight_bounds(without_readouts(model), states)
    ours = replay(tight, online)
    starts = np.flatnonzero(np.convolve(ours.constrained[:, agent], np.ones(count), "valid") == count)
    first = int(starts[len(starts) // 2])
    step = float(np.median(ours.step_us[first : first + count, agent]))
    yield from beside_solvers(
        "Soil, bounds active", step, capture(tight, online, range(first, first + count))[agent], 10
    )

    for solver in ("daqp", "osqp"):
        ours = replay(
            with_tight_bounds(configure(model, solver=solver), states), online[: 20 if short else 300]
        )
        times = ours.step_us[ours.constrained]
        name = f"  all agents, with readouts, --solver {solver}"
        yield Figure(name, "µs", float(np.median(times)), details={"steps": len(times)})
