"""The counterpart of the paper's Table 2: a row for each setting and method, over the seeds."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from ...coordinator.recording.numbers import csv_line
from .cases import PUBLISHED, Weighting
from .study import CaseResult, Run


class MethodRow(NamedTuple):
    """A run that diverged counts with an RMSE of inf, so that it moves the median too."""

    plant: str
    model: str
    weights: str
    method: str
    seeds: int
    unstable: int
    diverged: int
    rmse_median: float
    rmse_best: float
    rmse_worst: float
    radius_median: float
    step_us: float
    open_loop_rmse_median: float
    published_rmse: float | None
    published_step_us: float | None


class SeedRow(NamedTuple):
    plant: str
    model: str
    weights: str
    method: str
    seed: int
    samples: int
    radius: float
    diverged_at: int | None
    rmse: float
    step_us: float
    open_loop_rmse: float


def by_plant(results: Sequence[CaseResult]) -> list[list[CaseResult]]:
    plants = dict.fromkeys(result.case.plant for result in results)
    return [[result for result in results if result.case.plant == plant] for plant in plants]


def rows(seeds: Sequence[CaseResult]) -> list[MethodRow]:
    """From the results of one plant."""
    table = []
    for run in seeds[0].outcomes:
        outcomes, (fit, weights) = [result.outcomes[run] for result in seeds], run.setting
        errors = [outcome.rmse for outcome in outcomes]
        printed = (
            seeds[0].case.plant == "cstr" and run.method == "partitioned" and weights is not Weighting.OWN
        )
        published = PUBLISHED.get(fit) if printed else None
        table.append(
            MethodRow(
                *_names(seeds[0], run),
                seeds=len(seeds),
                unstable=sum(not outcome.radius < 1 for outcome in outcomes),
                diverged=sum(outcome.diverged_at is not None for outcome in outcomes),
                rmse_median=median(errors),
                rmse_best=min(errors),
                rmse_worst=max(errors),
                radius_median=median(outcome.radius for outcome in outcomes),
                step_us=median(outcome.step_us for outcome in outcomes),
                open_loop_rmse_median=median(result.open_loop_rmse(fit) for result in seeds),
                published_rmse=published[0] if published else None,
                published_step_us=1e6 * published[1] if published else None,
            )
        )
    return table


def seed_rows(result: CaseResult) -> list[SeedRow]:
    open_loop = {fit: result.open_loop_rmse(fit) for fit in result.predictions}
    return [
        SeedRow(
            *_names(result, run),
            seed=result.case.seed,
            samples=result.samples,
            radius=outcome.radius,
            diverged_at=outcome.diverged_at,
            rmse=outcome.rmse,
            step_us=outcome.step_us,
            open_loop_rmse=open_loop[run.setting.fit],
        )
        for run, outcome in result.outcomes.items()
    ]


def as_csv(header: Sequence[str], table: Iterable[tuple[object, ...]]) -> bytes:
    def text(cell: object) -> str:
        return "" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell)

    return "".join(csv_line(map(text, row)) for row in (header, *table)).encode()


def as_text(table: Sequence[MethodRow]) -> str:
    """One plant's rows, for a terminal."""
    lines, setting = [f"{table[0].plant}: median scaled RMSE over {table[0].seeds} seed(s)"], ("", "")
    for row in table:
        if (row.model, row.weights) != setting:
            setting = row.model, row.weights
            lines.append(f"  {row.model}; weights: {row.weights}")
        notes = [f"{count} {word}" for word in ("unstable", "diverged") if (count := getattr(row, word))]
        notes += [f"published {row.published_rmse}"] if row.published_rmse else []
        cells = f"{row.method:12}{error_text(row.rmse_median):>10}{row.step_us:8.0f} µs a step"
        lines.append(f"    {cells}   {', '.join(notes)}".rstrip())
    return "\n".join(lines)


def error_text(error: float) -> str:
    if not math.isfinite(error):
        return "diverged"
    return f"{error:.4f}" if error < 100 else f"{error:.0e}"


def _names(result: CaseResult, run: Run) -> tuple[str, str, str, str]:
    return result.case.title, run.setting.fit.value, run.setting.weights.value, run.method
