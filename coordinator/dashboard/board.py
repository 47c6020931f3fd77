"""What the dashboard knows of a run, in bounded memory. The coordinator writes it and the server reads it."""

import threading
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats
from ...protocol.model.plant_model import PlantModel
from ...protocol.wire.messages import Offer, agent_role
from ..rows.merger import GRACE_SECONDS, HOLD_SECONDS, Row
from ..rows.observer import Observer
from ..rows.snapshot import Unpacker, finite
from ..scores.health import refit_advice
from ..scores.labs import BAND_95, LabResult, lab_results

ESTIMATES_FORMAT = 1

_KEPT_ROWS = 1000
_KEPT_CELLS = 2**22
_KEPT_FLAGS = 500


class _FlagInterval(NamedTuple):
    """Consecutive rows with one flag."""

    agents: Sequence[str]
    first: str
    last: str
    rows: int
    until: int


class _KeptRow(NamedTuple):
    number: int
    label: str
    values: Floats


class Board(Observer):
    def __init__(self, model: PlantModel) -> None:
        self._spec, self._unpacker = model.spec, Unpacker(model)
        self._model_id, self._states = model.id, self._unpacker.states
        # A kept row is the estimates, their deviations, the readings and the true values.
        width = 3 * len(self._states) + len(model.spec.online)
        self._kept: deque[_KeptRow] = deque(maxlen=min(max(_KEPT_CELLS // width, 100), _KEPT_ROWS))
        column = {name: i for i, name in enumerate(model.spec.online)}
        self._readings = np.array([column[name] for name in model.spec.readings], dtype=np.int64)
        self._reading_at = {name: 2 * len(self._states) + i for i, name in enumerate(model.spec.readings)}
        self._results: dict[str, deque[LabResult]] = {}
        self._truth_at: dict[str, int] = {}
        self._sensor_of = {
            state: sensor
            for part in model.spec.subsystems.values()
            for sensor, state in part.measures.items()
        }
        self._lock = threading.Lock()
        self._spells: dict[str, _FlagInterval] = {}
        self._offer: Offer | None = None
        self._latest: Row | None = None
        self._rows, self._row_time = 0, monotonic()
        self.last_status: Mapping[str, Any] = {}

    def begin(self, offer: Offer, rows: int) -> None:
        first = 2 * len(self._states) + len(self._reading_at)
        self._truth_at = {s: first + i for i, s in enumerate(offer.truth) if s not in self._reading_at}
        self._offer, self._rows, self._row_time = offer, rows, monotonic()

    def swap(self, model: PlantModel) -> None:
        self._model_id, self._spec = model.id, model.spec

    def row(self, row: Row) -> None:
        label = row.tick.label
        values = np.concatenate(
            [self._unpacker.arrays(row).ravel(), row.tick.online[self._readings], row.tick.truth]
        )
        raised: dict[str, list[str]] = {}
        for agent, flags in self._unpacker.flags(row).items():
            for flag in flags:
                raised.setdefault(flag, []).append(agent)
        with self._lock:
            self._kept.append(_KeptRow(row.tick.number, label, values))
            for result in lab_results(self._unpacker.plan, row):
                self._results.setdefault(result.state, deque(maxlen=self._kept.maxlen)).append(result)
            self._latest, self._rows, self._row_time = row, self._rows + 1, monotonic()
            for flag, agents in raised.items():
                spell = self._spells.pop(flag, None)
                if spell is None or spell.until < self._rows - 1:
                    spell = _FlagInterval(agents, label, label, 0, 0)
                self._spells[flag] = _FlagInterval(agents, spell.first, label, spell.rows + 1, self._rows)
            while len(self._spells) > max(_KEPT_FLAGS, len(raised)):
                del self._spells[next(iter(self._spells))]

    def status(self, status: Mapping[str, Any]) -> None:
        self.last_status = status

    def health(self) -> str:
        """starting, ok, degraded, stalled, or how the run has ended."""
        status, offer = self.last_status, self._offer
        if not (offer and status):
            return "starting"
        if status["state"] != "running":
            return str(status["state"])
        if self._age() > 2 * offer.period + offer.deadline + GRACE_SECONDS + HOLD_SECONDS:
            return "stalled"
        troubled = any(
            member["state"] != "running" for member in (status["plant"], *status["agents"].values())
        )
        return "degraded" if troubled or self.readings_missing() else "ok"

    def readings_missing(self) -> list[str]:
        """The columns that the latest row lacks, and that the agents have flagged for it."""
        flags = self._unpacker.flags(self._latest).values() if self._latest else ()
        kinds = (flag.partition(":") for raised in flags for flag in raised)
        return list({name: None for kind, _, name in kinds if kind in ("missing", "held")})

    def estimates(self) -> dict[str, Any]:
        row = self._latest
        estimates = self._unpacker.estimates(row) if row else {}
        readings = (
            zip(self._spec.readings, row.tick.online[self._readings].tolist(), strict=True) if row else ()
        )
        return {
            "format": ESTIMATES_FORMAT,
            "time": row.tick.label if row else None,
            "age_s": round(self._age(), 3) if row else None,
            "states": {state: estimate._asdict() for state, estimate in estimates.items()},
            "readings": {name: finite(value) for name, value in readings},
        }

    def plant(self) -> dict[str, Any]:
        """What stays the same throughout a run. Signals are numbered: the states, then the readings."""
        spec = self._spec
        agent_of = {name: agent.name for agent in self._unpacker.plan for name in agent.subsystems}
        owners: dict[str, list[str]] = {}
        for name, part in spec.subsystems.items():
            for column in part.columns:
                owners.setdefault(column, []).append(name)
        sensors = {sensor for part in spec.subsystems.values() for sensor in part.sensors}
        signals = [(s, "state", self._sensor_of.get(s)) for s in self._states]
        signals += [(c, "sensor" if c in sensors else "input", None) for c in spec.readings]
        return {
            "model": self._model_id,
            "name": spec.name,
            "method": spec.estimator.method,
            "subsystems": [
                {"name": name, "agent": agent_of[name], "neighbors": part.neighbors}
                for name, part in spec.subsystems.items()
            ],
            "signals": [
                {"name": name, "kind": kind, "sensor": sensor, "subsystems": owners[name]}
                for name, kind, sensor in signals
            ],
        }

    def now(self, signals: Sequence[int], rows: int) -> dict[str, Any]:
        """The run's state, and the last `rows` of some signals."""
        with self._lock:
            kept, spells, count = list(self._kept)[-rows:], list(self._spells.items()), self._rows
            results = {
                state: list(self._results.get(state, ()))
                for i in signals
                for state in self._states[i : i + 1]
            }
        status, offer, latest = self.last_status, self._offer, self._latest
        shown = ("state", "step_us", "lag", "missed_deadlines", "restarts")
        known = len(self._states) + len(self._reading_at)
        return {
            "model": self._model_id,
            "run": status.get("run"),
            "health": self.health(),
            "advice": " ".join(refit_advice(status)),
            "rows": count,
            "age": self._age(),
            "period": offer.period if offer else None,
            "deadline": offer.deadline if offer else None,
            "plant": status.get("plant", {}).get("state"),
            "readings": int(np.isfinite(latest.tick.online[self._readings]).sum()) if latest else None,
            "missing": len(self.readings_missing()),
            "drops": sum(count for _, _, count in dropped(status)),
            "agents": [
                {"name": name, **{key: agent.get(key) for key in shown}}
                for name, agent in status.get("agents", {}).items()
            ],
            "flags": [{"flag": f, **s._asdict(), "active": s.until == count} for f, s in reversed(spells)],
            "labels": [row.label for row in kept],
            "series": {i: self._series(i, kept, results) for i in signals if 0 <= i < known},
        }

    def _age(self) -> float:
        return monotonic() - self._row_time

    def _series(
        self, signal: int, rows: Sequence[_KeptRow], results: Mapping[str, Sequence[LabResult]]
    ) -> dict[str, list[float | None]]:
        def column(place: int, factor: float = 1.0) -> list[float | None]:
            return [finite(factor * row.values.item(place)) for row in rows]

        states = len(self._states)
        if signal >= states:
            return {"value": column(states + signal)}
        state = self._states[signal]
        series = {"value": column(signal), "band": column(states + signal, BAND_95)}
        if results[state]:
            series |= _lab_series([row.number for row in rows], results[state])
        elif state in self._sensor_of:
            series["sensor"] = column(self._reading_at[self._sensor_of[state]])
        if state in self._truth_at:
            truth = column(self._truth_at[state])
            # A lab state's column may hold only its results, blank or repeated in between.
            if not (results[state] or state in self._spec.labs) or len(set(truth)) > len(truth) / 2:
                series["truth"] = truth
        return series


def _lab_series(numbers: Sequence[int], results: Sequence[LabResult]) -> dict[str, list[float | None]]:
    """Each result on the row of its draw, and the bias from the row at which it became known."""
    series: dict[str, list[float | None]] = {
        key: [None] * len(numbers) for key in ("result", "aside", "bias")
    }
    for _, drawn, known, report in results:
        if drawn >= numbers[0]:
            row, value = bisect_left(numbers, drawn), finite(report.value)
            series["result"][row], series["aside"][row] = (value, None) if report.used else (None, value)
        first = bisect_left(numbers, known)
        series["bias"][first:] = [finite(report.bias)] * (len(numbers) - first)
    return series


def dropped(status: Mapping[str, Any]) -> list[tuple[str, str, int]]:
    """The role, the reason and the count of the dropped messages in a status."""
    roles = {name: status.get(name, {}) for name in ("coordinator", "plant")}
    roles |= {agent_role(name): agent for name, agent in status.get("agents", {}).items()}
    return [(role, why, n) for role, facts in roles.items() for why, n in facts.get("drops", {}).items()]
