"""The table that `refit` prints: two models' errors on the same held-out rows."""

import textwrap

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel
from ..text import counted, first_few, text_table
from .assessment import error_text, share_text, worst
from .traces import hidden_states

_PRINTED_ROWS = 16
_LEVEL = 1.05
"""Errors within this factor of each other count as level."""


def describe_old_and_new(model: PlantModel, truth: Floats, old: Floats, new: Floats) -> str:
    """`truth` is (rows, states), NaN where unknown. The others are (rows, 2, states): estimates and stds."""
    spec, known = model.spec, np.isfinite(truth)
    scored = known.any(axis=0)
    wanted = scored & (hidden_states(spec) | np.isin(spec.states, spec.sensors))
    columns = np.flatnonzero(wanted if wanted.any() else scored)
    names, counts = [spec.states[i] for i in columns], known.sum(axis=0)[columns]
    errors, coverage = np.empty((2, 2, len(columns)))
    for side, found in enumerate((old, new)):
        missed = np.where(np.isnan(found[:, 0]), np.inf, np.abs(found[:, 0] - truth))
        squares = np.where(known, missed / model.state_span, 0) ** 2
        errors[side] = np.sqrt(squares.sum(axis=0)[columns] / counts)
        coverage[side] = (missed <= 1.96 * found[:, 1]).sum(axis=0)[columns] / counts
    pooled = np.sqrt(np.mean(errors**2, axis=1))

    def row(name: str, count: int, error: Floats, inside: Floats) -> list[str]:
        return [name, f"{count:,}", *map(error_text, error.tolist()), *map(share_text, inside.tolist())]

    shown = worst(range(len(names)), _PRINTED_ROWS, lambda i: errors[1, i] / errors[0, i])
    rows = [row(names[i], counts[i], errors[:, i], coverage[:, i]) for i in shown]
    if len(names) > 1:
        rows.append(row(f"all {len(names):,}", counts.sum(), pooled, coverage.mean(axis=1)))
    table = text_table(["state", "values", "old", "new", "old in 95% band", "new in 95% band"], rows)
    worse = [name for name, before, after in zip(names, *errors, strict=True) if after > _LEVEL * before]
    return "\n".join(
        [
            f"Old beside new on the last {counted(len(truth), 'row')}, held out (RMSE / old training range)",
            textwrap.indent(table, "  "),
            "  The new errors are those of a fit without these rows. The saved model learned from them too.",
            "",
            textwrap.fill(_verdict(pooled[0], pooled[1], worse), 100, break_on_hyphens=False),
        ]
    )


def _verdict(old: float, new: float, worse: list[str]) -> str:
    if old == new == np.inf:
        return "Both models diverge on these rows. Run koopmesh identify, which chooses the settings afresh."
    if new > _LEVEL * old:
        return (
            "The old model is better on these rows. Unless it was learned from them, keep it, or refit on a "
            "longer history, or run koopmesh identify, which chooses the settings afresh."
        )
    verdict = "The new model is better on these rows." if old > _LEVEL * new else "The two are level."
    return f"{verdict} The old model is better for {first_few(worse)}." if worse else verdict
