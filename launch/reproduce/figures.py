"""The counterparts of the paper's result figures, from one case."""

from collections.abc import Sequence
from io import BytesIO
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from ...coordinator.report.charts import COLORS
from ...protocol.arrays import Floats
from .cases import ModelKind, Setting, Weighting
from .study import CaseResult
from .table import error_text

_FIT_COLORS = {
    ModelKind.PAPER: COLORS["prediction"],
    ModelKind.PLAIN: COLORS["sensor"],
    ModelKind.LINEARISED: "#2a9d6f",
    ModelKind.DEFAULT: COLORS["estimate"],
}
_SHOWN = {
    Setting(ModelKind.PAPER, Weighting.COVARIANCES): "#9a7bc8",
    Setting(ModelKind.PAPER, Weighting.COSTS): _FIT_COLORS[ModelKind.PAPER],
    Setting(ModelKind.PAPER, Weighting.OWN): "#7a5230",
    Setting(ModelKind.PLAIN, Weighting.COSTS): _FIT_COLORS[ModelKind.PLAIN],
    Setting(ModelKind.LINEARISED, Weighting.COSTS): _FIT_COLORS[ModelKind.LINEARISED],
    Setting(ModelKind.DEFAULT, Weighting.OWN): _FIT_COLORS[ModelKind.DEFAULT],
}
_SOIL_NODES = (7, 11)
"""Of each subsystem's twelve. Neither has a sensor, and the 7th is the farthest from one."""
_UNITS = {"T": "K", "C": "kmol/m³", "h": "m"}
_STYLE = {
    "font.size": 9,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


class Picture(NamedTuple):
    file: str
    caption: str
    png: bytes


class _Curve(NamedTuple):
    label: str
    color: str
    states: Floats


def draw(result: CaseResult) -> list[Picture]:
    plant = result.case.plant
    figures = ("Figure 3", "Figure 4") if plant == "cstr" else ("Figures 7 and 8", "Figures 9 and 10")
    predictions = [
        _Curve(f"{fit.value} (RMSE {error_text(result.open_loop_rmse(fit))})", _FIT_COLORS[fit], states)
        for fit, states in result.predictions.items()
        # Without sensors it is the same model as with lifted ones.
        if fit is not ModelKind.PLAIN
    ]
    estimates, validation = _estimates(result), result.data.validate.select(result.spec.states)
    with style.context(["default", _STYLE]):
        drawn = {
            "validation": (
                f"open-loop validation (the paper's {figures[0]})",
                _panels(result, validation, predictions),
            ),
            "estimates": (f"estimates (the paper's {figures[1]})", _panels(result, result.truth, estimates)),
        }
        if plant == "soil":
            drawn["error"] = "estimation error norm (the paper's Figure 11)", _error_norm(result, estimates)
        pictures = []
        for name, (subject, figure) in drawn.items():
            caption, png = f"{result.case.title}, seed {result.case.seed}: {subject}", BytesIO()
            figure.suptitle(caption)
            figure.savefig(png, format="png", dpi=120, metadata={"Software": None})
            pictures.append(Picture(f"{plant}-{name}.png", caption, png.getvalue()))
    return pictures


def _estimates(result: CaseResult) -> list[_Curve]:
    """The paper's method for its settings and the default method for ours, or else the first that ran."""
    curves = []
    for setting, color in _SHOWN.items():
        ran = {run.method: outcome for run, outcome in result.outcomes.items() if run.setting == setting}
        if not ran:
            continue
        wanted = "overlap" if setting.fit is ModelKind.DEFAULT else "partitioned"
        method = wanted if wanted in ran else next(iter(ran))
        outcome = ran[method]
        notes = [] if outcome.radius < 1 else ["unstable"]
        if outcome.diverged_at is None:
            notes.append(f"RMSE {error_text(outcome.rmse)}")
        else:
            notes.append(f"diverged at sample {outcome.diverged_at}")
        label = f"{method}; {setting.fit.value}; weights: {setting.weights.value} ({', '.join(notes)})"
        curves.append(_Curve(label, color, outcome.estimates))
    return curves


def _panels(result: CaseResult, truth: Floats, curves: Sequence[_Curve]) -> Figure:
    """Each axis follows the truth, so a curve that runs away leaves it."""
    names, soil = result.spec.states, result.case.plant == "soil"
    shown = [i for i in range(len(names)) if not soil or i % 12 + 1 in _SOIL_NODES]
    figure = Figure(figsize=(12, 9), layout="constrained")
    grid, hours = figure.subplots(4, len(shown) // 4, sharex=True), _hours(result, len(truth))
    for axes, i in zip(grid.flat, shown, strict=True):
        axes.plot(hours, truth[:, i], color="#b9c0cb", linewidth=3.5, label="true state")
        low, high = truth[:, i].min(), truth[:, i].max()
        margin = 0.5 * (high - low) or 1e-3
        for label, color, states in curves:
            visible = states[:, i].clip(low - 10 * margin, high + 10 * margin)
            axes.plot(hours[: len(states)], visible, color=color, linewidth=0.9, label=label)
        axes.set(ylim=(low - margin, high + margin), ylabel=f"{names[i]} ({_UNITS[names[i][0]]})")
    for axes in grid[-1]:
        axes.set_xlabel("time (h)")
    figure.legend(handles=grid[0, 0].lines, loc="outside lower center", frameon=False)
    return figure


def _error_norm(result: CaseResult, curves: Sequence[_Curve]) -> Figure:
    figure, truth = Figure(figsize=(12, 5), layout="constrained"), result.truth
    axes = figure.subplots()
    for label, color, states in curves:
        norm = np.linalg.norm(states - truth[: len(states)], axis=1)
        axes.semilogy(_hours(result, len(states)), norm, color=color, linewidth=0.9, label=label)
    axes.set(xlabel="time (h)", ylabel="Euclidean norm over all heads (m)")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _hours(result: CaseResult, samples: int) -> Floats:
    return np.arange(samples, dtype=np.float64) * (result.spec.sample_period or 1) / 3600
