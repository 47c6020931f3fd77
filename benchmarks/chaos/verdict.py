"""What a run's rows must look like after its faults. No I/O."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

SETTLING = 50
"""Samples after recovery by which the error must be back."""
WINDOW = 50
"""The error is the root mean square over so many samples from there on."""
EARLY = 10
"""It is also given, and not judged, for the last so many samples of the settling."""
ALLOWED_RATIO = 1.2


class Fault(NamedTuple):
    kind: str
    service: str
    start: int
    healed: int
    end: int
    """These three are row numbers."""
    evidence: str = ""

    def excuses(self, agent: str) -> bool:
        """Whether it left `agent` dead, or without its readings."""
        own = self.service == f"agent-{agent}" and self.kind in ("kill", "freeze", "partition")
        return own or (self.kind, self.service) == ("partition", "plant")


class Effect(NamedTuple):
    fault: Fault
    absent: int
    degraded: int
    """Counts of rows."""
    lost: int
    """Estimates that are missing with no excuse."""
    recovery: int
    """Rows from the fault's end to the first after which none is flagged."""
    ratio: float
    """Of the error to the calm run's on the same rows: the worse of all states and the hidden ones."""
    early_ratio: float

    def __str__(self) -> str:
        return (
            f"  {self.fault.kind:10}{self.fault.service:16}{self.absent:7}{self.degraded:9}{self.lost:5}"
            f"{self.recovery:9}{self.ratio:7.3f}{self.early_ratio:7.3f}  {self.fault.evidence}"
        )


class Verdict(NamedTuple):
    rows: int
    effects: list[Effect]
    general: list[str]

    def failures(self) -> list[str]:
        found = list(self.general)
        for effect in self.effects:
            name = f"{effect.fault.kind} of {effect.fault.service} at row {effect.fault.start}"
            if effect.lost:
                found.append(f"{name}: {effect.lost} estimates of agents that were alive and fed are lost")
            if not effect.ratio <= ALLOWED_RATIO:
                found.append(f"{name}: the error is still {effect.ratio:.2f} times the calm run's")
        return found

    def __str__(self) -> str:
        header = f"  {'fault':10}{'service':16} absent degraded lost recovery  ratio  early"
        limit = (
            f"  The limit for `ratio` is {ALLOWED_RATIO:g} times the calm run's error. `early` is not judged."
        )
        return "\n".join(
            [f"{len(self.effects)} faults in {self.rows:,} rows.", header, *map(str, self.effects), limit]
        )


def judge(
    faults: Sequence[Fault],
    restarts: int,
    rows: pd.DataFrame,
    calm: pd.DataFrame,
    errors: np.ndarray,
    calm_errors: np.ndarray,
    hidden: np.ndarray,
) -> Verdict:
    general = []
    if list(rows["time"]) != list(calm["time"]):
        general.append("rows are lost, repeated or out of order")
    if restarts != sum(fault.kind == "kill" for fault in faults):
        general.append(f"there were {restarts} restarts, and not one for each kill")
    flags = [cell.split(";") for cell in rows["flags"]]
    absent = [[flag.partition(":")[2] for flag in row if flag.startswith("absent:")] for row in flags]
    degraded = rows["flags"].str.contains("degraded:").to_numpy()
    if list(np.isnan(errors).any(axis=1)) != list(map(bool, absent)):
        general.append("the blank cells and the flags do not agree")

    def ratio(window: slice) -> float:
        return float(
            np.max([_rms(errors[window, s]) / _rms(calm_errors[window, s]) for s in (slice(None), hidden)])
        )

    effects = []
    for fault, end in zip(faults, [*(later.start for later in faults[1:]), len(rows)], strict=True):
        span = range(fault.start, end)
        flagged = [row for row in range(fault.start, fault.end) if absent[row] or degraded[row]]
        recovered = max(fault.healed, flagged[-1] + 1 if flagged else 0)
        settled = recovered + SETTLING
        effects.append(
            Effect(
                fault,
                absent=sum(bool(absent[row]) for row in span),
                degraded=int(degraded[fault.start : end].sum()),
                lost=sum(not fault.excuses(agent) for row in span for agent in absent[row]),
                recovery=recovered - fault.healed,
                ratio=ratio(slice(settled, settled + WINDOW)),
                early_ratio=ratio(slice(settled - EARLY, settled)),
            )
        )
    return Verdict(len(rows), effects, general)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
