"""Turn merged rows into a run's estimates, status and summary, for runs in one process or in several."""

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.cells import spreadsheet_text
from ...protocol.model.plan import Assignment
from ...protocol.model.plant_model import PlantModel
from ...protocol.wire.messages import Offer, Result
from ..rows.merger import Row
from ..scores.health import ModelHealth
from ..scores.labs import lab_results
from ..scores.latency import Histogram
from ..scores.traces import Traces
from .numbers import csv_line, csv_rows, quoted
from .outcome import RunOutcome
from .run_folder import SUMMARY, RunFolder, write_json

SUMMARY_FORMAT = 1

_MAX_DISTINCT_FLAGS = 100_000
_MAX_UNWRITTEN_CELLS = 2**18
_BLOCK_ROWS, _BLOCK_CELLS = 256, 2**16
"""Rows are worked on in blocks of at most this size, since numpy's calls cost more than a row's values."""


@dataclass
class Tally:
    """One agent's counts over the written rows."""

    steps: Histogram = field(default_factory=Histogram)
    counts: Counter[str] = field(default_factory=Counter)
    state: str = "running"
    """In the latest row."""

    def add(self, results: Sequence[Result | None]) -> None:
        """Its results for some rows. None where it is absent."""
        present = [result for result in results if result is not None]
        self.steps.add([result.step_ns for result in present])
        self.counts["absent_samples"] += len(results) - len(present)
        for result in present:
            if result.constrained or result.missed or result.late:
                self.counts["constrained_steps"] += result.constrained
                self.counts["degraded_samples"] += bool(result.missed)
                self.counts["missed_deadlines"] += result.late
        self.state = "absent" if results[-1] is None else "degraded" if results[-1].missed else "running"

    def describe(self) -> dict[str, Any]:
        names = ("constrained_steps", "missed_deadlines", "degraded_samples", "absent_samples")
        return {"step_us": self.steps.microseconds(), **{name: self.counts[name] for name in names}}


class Recorder:
    def __init__(
        self, folder: RunFolder, model: PlantModel, plan: Sequence[Assignment], offer: Offer
    ) -> None:
        self.folder = folder
        self.rows, self._began = 0, time.monotonic()
        self._flags: Counter[str] = Counter()
        self._tallies = {agent.name: Tally() for agent in plan}
        self.notes = list(offer.notes)
        self._model, self._plan, self._offer = model, plan, offer
        self._traces = Traces(model, offer.truth)
        self._nothing = [np.full(2 * len(agent.states), np.nan) for agent in plan]
        # Each agent gives its states and then their deviations. A row has all states, then all deviations.
        cells = [(state, is_std) for agent in plan for is_std in (False, True) for state in agent.states]
        place = {cell: i for i, cell in enumerate(cells)}
        self._order = np.array(
            [place[state, is_std] for is_std in (False, True) for state in model.spec.states]
        )
        self._block: list[Row] = []
        self._block_rows = min(max(_BLOCK_CELLS // len(cells), 8), _BLOCK_ROWS)
        self._lines = [] if folder.size else [_header(model.spec.states, offer.timed)]

    def add(self, row: Row) -> None:
        if row.tick.label:
            self._block.append(row)
            self.rows += 1
            if len(self._block) == self._block_rows:
                self._digest()

    def swap(self, model: PlantModel) -> None:
        """The rows from here on are another model's, whose health is judged afresh."""
        self._digest()
        self._traces.health = ModelHealth(model)

    @property
    def tallies(self) -> Mapping[str, Tally]:
        self._digest()
        return self._tallies

    @property
    def brimming(self) -> bool:
        return len(self._lines) * len(self._order) > _MAX_UNWRITTEN_CELLS

    def commit(self) -> None:
        """Write out the rows that have been added."""
        self._digest()
        if self.rows and self._lines:
            self.folder.append("".join(self._lines))
            self._lines.clear()

    def with_progress(self, status: dict[str, Any]) -> dict[str, Any]:
        """Add the rows so far, and each agent's counts and step times, to a status."""
        for name, tally in self.tallies.items():
            agent = status["agents"][name]
            agent.update(tally.describe())
            if agent["state"] == "running" and tally.state == "degraded":
                agent["state"] = "degraded"
        return status | {"samples": self.rows, "period": self._offer.period, **self._traces.watched()}

    def conclude(self, complete: bool, facts: Mapping[str, Any]) -> RunOutcome:
        """Write the summary and the report. `facts` about the processes join the summary."""
        seconds = time.monotonic() - self._began
        self.commit()
        summary = {
            "format": SUMMARY_FORMAT,
            "complete": complete,
            "samples": self.rows,
            "model": self._model.id,
            "method": self._model.spec.estimator.method,
            "lockstep": self._offer.lockstep,
            **_finite(self._traces.scores()),
            **self._traces.watched(),
            "flags": dict(self._flags),
            "notes": [*self.notes, *self._traces.notes()],
            "period": self._offer.period,
            "wall_s": round(seconds, 3),
            **facts,
            "agents": {name: {**facts["agents"][name], **t.describe()} for name, t in self.tallies.items()},
        }

        def write(staging: Path) -> None:
            from ..report import write_report  # Its plotting library would hold up the start barrier.

            write_json(staging / SUMMARY, summary)
            write_report(staging, self._model, self._traces, summary)

        written = self.rows and self.folder.conclude(complete, write)
        folder = self.folder
        return RunOutcome(complete, folder.path, self.rows, folder.estimates, summary if written else None)

    def snapshot(self) -> dict[str, Any]:
        tallies = {
            name: [list(t.steps.bins.items()), t.steps.longest_ns, t.counts]
            for name, t in self.tallies.items()
        }
        return {"rows": self.rows, "flags": self._flags, "tallies": tallies, **self._traces.snapshot()}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.rows, self._flags = snapshot["rows"], Counter(snapshot["flags"])
        for name, (bins, longest, counts) in snapshot["tallies"].items():
            self._tallies[name] = Tally(Histogram(Counter(dict(bins)), longest), Counter(counts))
        self._traces.restore(snapshot)
        if self.rows:
            self.notes.append(f"The coordinator was restarted: the plots omit the first {self.rows:,} rows.")

    def _digest(self) -> None:
        """Count and score the block's rows, and make their lines."""
        if not self._block:
            return
        ticks, rows = zip(*self._block, strict=True)
        labs = [result for row in self._block for result in lab_results(self._plan, row)]
        self._block.clear()
        parts, flags = [], [list[str]() for _ in ticks]
        agents = zip(self._tallies.items(), zip(*rows, strict=True), self._nothing, strict=True)
        for (name, tally), results, nothing in agents:
            tally.add(results)
            parts.append(np.array([nothing if result is None else result.values for result in results]))
            for of_row, result in zip(flags, results, strict=True):
                of_row += (f"absent:{name}",) if result is None else result.flags
        values, labels = np.hstack(parts)[:, self._order], [tick.label for tick in ticks]
        truth, online = np.array([tick.truth for tick in ticks]), np.array([tick.online for tick in ticks])
        estimates, std = np.hsplit(values, 2)
        self._traces.add(labels, estimates, std, truth, online, np.array([t.number for t in ticks]), labs)
        self._traces.health.add_flags(flags)
        self._lines += [
            f"{quoted(label)},{numbers},{self._flag_cell(of_row) if of_row else ''}\n"
            for label, numbers, of_row in zip(labels, csv_rows(values), flags, strict=True)
        ]

    def _flag_cell(self, flags: Sequence[str]) -> str:
        distinct = dict.fromkeys(flags).keys()
        self._flags.update(
            distinct if len(self._flags) < _MAX_DISTINCT_FLAGS else distinct & self._flags.keys()
        )
        return quoted(spreadsheet_text(";".join(distinct)))


def _header(states: Sequence[str], timed: bool) -> str:
    names = [*states, *(f"{state}_std" for state in states)]
    taken = {name.casefold() for name in names}

    def unused(name: str) -> str:
        return unused(f"_{name}") if name in taken else name

    return csv_line(map(spreadsheet_text, [unused("time" if timed else "sample"), *names, unused("flags")]))


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {
            key: _finite(item)
            for key, item in value.items()
            if not isinstance(item, float) or math.isfinite(item)
        }
    return value
