"""What a part of the benchmark finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


class Disagreement(Exception):
    """Two sides that solve the same problem gave different answers, so their times say nothing."""


def check_agreement(what: str, ours, theirs, tolerance: float) -> float:
    difference = float(np.max(np.abs(np.subtract(ours, theirs))))
    if not difference <= tolerance:
        raise Disagreement(f"{what}: the answers differ by {difference:.2g}, and may by {tolerance:g}")
    return difference


@dataclass(frozen=True)
class Figure:
    """One measurement. With `theirs`, its ratio is how many times faster, or else larger, ours is."""

    name: str
    unit: str
    ours: float
    theirs: float | None = None
    at_least: float | None = None
    """The target for theirs / ours."""
    at_most: float | None = None
    """The target for ours / theirs or, without theirs, for ours."""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def ratio(self) -> float | None:
        if self.theirs is None:
            return None
        return self.ours / self.theirs if self.at_most else self.theirs / self.ours

    @property
    def met(self) -> bool | None:
        if self.at_most:
            return bool((self.ours if self.ratio is None else self.ratio) <= self.at_most)
        return bool(self.ratio >= self.at_least) if self.at_least else None

    def cells(self) -> list[str | None]:
        target = f"≤ {self.at_most:g}" if self.at_most else f"≥ {self.at_least:g}" if self.at_least else None
        verdict = {True: "met", False: "MISSED", None: None}[self.met]
        return [self.name, self.unit, *map(_number, (self.ours, self.theirs, self.ratio)), target, verdict]


HEADER = ["", "unit", "koopmesh", "beside", "ratio", "target", ""]


def _number(value: float | None) -> str | None:
    return None if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
