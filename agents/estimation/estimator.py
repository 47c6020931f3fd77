"""The course of one sample, which is the same for every method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...protocol.arrays import Arrays, Floats, Ints, Mask
from ...protocol.errors import ModelError
from ...protocol.model.plan import Assignment
from ...protocol.model.plant_model import Dynamics, PlantModel
from ...protocol.table import LONGEST_PREDICTED_GAP
from .arrival_cost.arrival_cost import ArrivalCost
from .arrival_cost.outage import held_variance
from .arrival_cost.step_changes import StepFollower
from .interface import AgentEstimate
from .measurements.measurements import Measurements
from .measurements.sensors import on_slower_clock
from .mhe.cost import Window
from .mhe.divergence import Reviewer
from .mhe.payload import Slot
from .mhe.solver import WindowSolver
from .mhe.system import System, spans, with_weights
from .mhe.unknowns import SolutionLayout, Wanted
from .mhe.window_data import WindowData
from .output.bands import Reporter
from .output.input_sensitivity import Sensitivity

LATE_DOUBT = 0.1
"""The doubt, in training ranges, put on the readings of a peer that is late."""


class WindowEstimator(ABC):
    """An `Estimator` that solves a window problem. Subclasses say which, and what is traded for it.

    With `unforced` there are no readings, offsets or bounds and the gains are steady, so that what is
    left is the linear dynamics of the estimation error.
    """

    system: System
    bounded: tuple[str, ...]
    """The subsystems whose bounds it enforces."""
    sensed: Mask
    """Which of the system's sensors its cost counts."""

    def __init__(self, model: PlantModel, assignment: Assignment, unforced: bool = False) -> None:
        spec, own = model.spec, assignment.subsystems
        self.model, self.assignment, self.unforced = model, assignment, unforced
        self.horizon = spec.estimator.horizon
        self.dynamics = {
            name: with_weights(spec, name, model.subsystems[name].dynamics)
            for name in (*own, *assignment.peers)
        }
        self.slot = Slot(self.dynamics)
        self.history = WindowData(self.slot.size, self.horizon + 1)
        self.set_up(self.dynamics)
        self.request = Wanted(model, own, () if unforced else self.bounded, self.extra_rows)
        self.schedule = ArrivalCost(
            self,
            self.system.initial_covariance,
            lambda steps: SolutionLayout(self.request, Window(self.system, self.slot, steps)),
            self.sensed,
            self.horizon,
            spec.estimator.solver,
            any(on_slower_clock(model.subsystems[name].screening) for name in self.system.sensors),
        )
        if not unforced:
            self.schedule.build_ahead()
        parts = [model.subsystems[name] for name in own]
        self.intakes = [Measurements(spec.subsystems[part.name], part) for part in parts]
        self._columns = list(spans({name: len(spec.subsystems[name].online) for name in own}).values())
        self._reporter = Reporter(spec, parts, self.slot, self.schedule.steady_variance)
        self._sensitivity = Sensitivity(model, assignment, self.slot, self._reporter)
        self._reviewer = Reviewer(assignment.states, self.slot)
        self._follower = StepFollower(self.system)
        self._one = np.array([0.0 if unforced else 1.0])

        self.solution = np.zeros(self.schedule.rows.carried)
        self.extra_variance = [[0.0] * len(intake.sensors) for intake in self.intakes]
        self.round, self._number, self.late_for, self._fresh = 0, -1, 0, not unforced
        self._payload = np.zeros(0)
        self._flags: list[str] = []
        self.held_for = 0
        """Samples running in which a peer was late or an own input blank."""
        self._late: tuple[str, ...] = ()
        self._held_variance = held_variance(self.system, model.subsystems, own)

    @abstractmethod
    def set_up(self, parts: dict[str, Dynamics]) -> None:
        """Set `system`, `bounded` and `sensed`."""

    @abstractmethod
    def steady_covariance(self) -> Floats | None: ...

    @abstractmethod
    def next_covariance(self, covariance: Floats, present: Mask, steps: int) -> Floats: ...

    @abstractmethod
    def advance(self, payloads: Sequence[Floats | None]) -> Floats | AgentEstimate: ...

    def extra_rows(self, window: Window) -> Floats:
        """What else the method needs from its window."""
        return np.zeros((0, window.width))

    def published(self, index: int) -> slice:
        """The rows of the solution that go in the `estimate` section of an own subsystem's payload."""
        return self.schedule.rows.estimate[index]

    def guess_late(self, slot: Floats, late: list[str]) -> None:  # noqa: B027
        """Improve on the late peers' last payloads, which `slot` holds."""

    def payload_size(self, peer: str, round_: int) -> int:
        place = self.slot.payloads[peer]
        return int(place.stop - place.start)

    def payload_sizes(self, peer: str, round_: int) -> tuple[int, ...]:
        size = self.payload_size(peer, round_)
        return (size,) if round_ else (size, size + self._sensitivity.size(size))

    def begin(self, number: int, readings: Floats, restart: bool = False) -> Floats:
        skipped = number - self._number - 1
        if restart or not 0 <= skipped <= LONGEST_PREDICTED_GAP:
            self._fresh = True
        elif skipped and not self._fresh:
            self._predict_across(skipped)
        self._number, self.round, self._flags = number, 0, []
        values = readings.tolist()
        if len(self.intakes) == 1:
            self._payload = self._own_payload(0, values)
        else:
            self._payload = np.concatenate(
                [self._own_payload(i, values[c]) for i, c in enumerate(self._columns)]
            )
        if self._fresh:
            self._sensitivity.stop()
        for intake in self.intakes:
            if intake.doubtful or self._sensitivity.active:
                return self._with_errors()
        return self._payload

    def _with_errors(self) -> Floats:
        if not self._sensitivity.active:
            self._sensitivity.start(self.schedule.rows.carried)
        screens, rows = [intake.inputs for intake in self.intakes], self.schedule.rows
        return self._sensitivity.begin(screens, self._payload, None if self._fresh else rows)

    def begin_unforced(self) -> Floats:
        sources, filled = self._unforced_layout
        self._payload, self.round = self.solution.take(sources) * filled, 0
        return self._payload

    @cached_property
    def _unforced_layout(self) -> tuple[Ints, Floats]:
        """Where in the solution each number of an unforced payload is, and 0 for those that are zero."""
        slot, places = np.full(self.slot.size, -1), np.arange(self.schedule.rows.carried)
        for i, name in enumerate(self.assignment.subsystems):
            sections, ahead = self.slot.sections[name], places[self.schedule.rows.ahead[i]]
            slot[sections["prior"]] = ahead[: len(self.dynamics[name].offset)]
            slot[sections["estimate"]] = places[self.published(i)]
        payload = slot[1 : self.slot.payloads[name].stop]
        return np.maximum(payload, 0), (payload >= 0).astype(np.float64)

    def take_in(self, payloads: Sequence[Floats | None]) -> Floats:
        """File the first round's payloads as the newest slot, and move the window on."""
        slot, self._late, holding = self.history.push(), (), False
        try:
            np.concatenate((self._one, self._payload, *payloads), out=slot)  # type: ignore[arg-type]
            self.late_for = 0
        except (TypeError, ValueError):
            self._fill_unusual(slot, payloads)
        if self._sensitivity.active:
            self._sensitivity.take_in(payloads)
        if self._fresh:
            self.schedule.restart()
        elif not self.unforced:
            self.schedule.move_on()
        for intake in self.intakes:
            holding |= intake.holding
            if intake.steps:
                self._follower.note(intake.name, intake.steps, self.schedule.steps)
                intake.steps.clear()
        self.held_for = self.held_for + 1 if holding or self._late else 0
        if self._follower.due:
            self._follower.count_down(self.schedule)
        return slot

    def prepare(self) -> tuple[WindowSolver, Floats]:
        """The gain for the present window, and the data that it acts on."""
        prepared = (self.unforced and self.schedule.prepared) or self.schedule.prepare(self.history)
        return prepared, self.history.since(self.schedule.steps).take(prepared.rows.problem.gather)

    def solve(self) -> AgentEstimate:
        prepared, data = self.prepare()
        return self.conclude(prepared, prepared.solve(data))

    def conclude(self, prepared: WindowSolver, solution: Floats) -> AgentEstimate:
        """From the unconstrained solution to the sample's result."""
        self.solution = solution
        if self.unforced:
            return AgentEstimate(solution, (), False)
        reporter, reported = self._reporter, solution[prepared.rows.reported]
        if reporter.readouts:
            reporter.read_out(reported, self.history.slot(0), self._fresh)
        constrained: bool | None = False
        if not prepared.rows.unremarkable(solution):
            constrained = self._reviewer.review(prepared, solution, self.history.slot(0), self._flags)
        if constrained is None:
            self._fresh, self.solution = True, np.zeros_like(solution)
            flags = (*self._flags, f"diverged:{self.assignment.name}")
            return AgentEstimate(np.full(2 * len(reported), np.nan), flags, False)
        uncertainty = prepared.uncertainty or reporter.uncertainty(prepared)
        if self._sensitivity.active:
            added = self._sensitivity.variance(prepared, self.schedule.steps, self.history.slot(0))
            uncertainty = reporter.widened(uncertainty, added)
        self._fresh, self.extra_variance = False, uncertainty.of_sensors
        if self._late:
            added = self._held_variance(self._late, max(self.held_for, 1))
            uncertainty = reporter.degraded(uncertainty, self.late_for, added)
            # What is held explains an innovation as well as a faulty sensor does.
            most = float(added.max())
            self.extra_variance = [
                [
                    extra + most + 10 * sensor.variance
                    for extra, sensor in zip(extras, intake.sensors, strict=True)
                ]
                for extras, intake in zip(self.extra_variance, self.intakes, strict=True)
            ]
        return AgentEstimate(reporter.values(reported, uncertainty), tuple(self._flags), constrained)

    def note_late(self, late: Sequence[str]) -> None:
        self._late += tuple(name for name in late if name not in self._late)
        self.late_for = max(self.late_for, 1)
        self._flags += [flag for name in late if (flag := f"degraded:{name}") not in self._flags]

    def snapshot(self) -> Arrays:
        return {
            "counters": np.array([self._number, self._fresh, self.late_for, self.held_for], dtype=np.float64),
            "slots": self.history.recent().copy(),
            "solution": self.solution[: self.schedule.rows.carried].copy(),
            "extra_variance": np.concatenate(self.extra_variance),
            "steps": self._follower.memory(),
            **self.schedule.snapshot(),
            **{f"intake{i}": intake.memory() for i, intake in enumerate(self.intakes)},
            **{f"intake{i}_inputs": intake.past_inputs() for i, intake in enumerate(self.intakes)},
            "sensitivity": self._sensitivity.memory(),
            **{f"readout{i}": readout.memory() for i, (readout, _) in enumerate(self._reporter.readouts)},
        }

    def restore(self, snapshot: Arrays) -> None:
        own = self.snapshot()
        # A checkpoint of format 1 lacks these, and they start afresh.
        later = [key for key in own if key in ("sensitivity", "pending") or key.endswith("_inputs")]
        snapshot = {**{key: own[key] for key in later}, **snapshot}
        own["sensitivity"] = snapshot["sensitivity"].astype(np.float64).ravel()
        given, expected = ({k: (a.shape, a.dtype) for k, a in s.items()} for s in (snapshot, own))
        # Only an intake's memory holds NaN: for a reading that has not come yet.
        if given != expected or not all(
            np.isfinite(a).all() for k, a in snapshot.items() if "intake" not in k
        ):
            raise ModelError(f"the saved state does not fit the estimator of {self.assignment.name!r}.")
        self._number, fresh, self.late_for, self.held_for = map(int, snapshot["counters"])
        self._fresh, self.solution = bool(fresh), snapshot["solution"].copy()
        self.history.recent()[:] = snapshot["slots"]
        self.schedule.restore(snapshot, self.history)
        self._follower.recall(snapshot["steps"])
        extra = iter(snapshot["extra_variance"].tolist())
        self.extra_variance = [[next(extra) for _ in intake.sensors] for intake in self.intakes]
        for i, intake in enumerate(self.intakes):
            intake.recall(snapshot[f"intake{i}"], snapshot[f"intake{i}_inputs"])
        self._sensitivity.recall(snapshot["sensitivity"], self.schedule.rows.carried)
        for i, (readout, _) in enumerate(self._reporter.readouts):
            readout.recall(snapshot[f"readout{i}"])

    def _own_payload(self, index: int, readings: list[float]) -> Floats:
        ahead = None if self._fresh else self.solution[self.schedule.rows.ahead[index]]
        estimate, extra = self.solution[self.published(index)], self.extra_variance[index]
        return self.intakes[index].payload(readings, ahead, estimate, extra, self._flags)

    def _predict_across(self, samples: int) -> None:
        nothing, nobody = np.full(len(self.assignment.columns), np.nan), [None] * len(self.assignment.peers)
        for _ in range(samples):
            self.begin(self._number + 1, nothing)
            while not isinstance(self.advance(nobody), AgentEstimate):
                pass
        self.late_for = max(self.late_for, samples)

    def _fill_unusual(self, slot: Floats, payloads: Sequence[Floats | None]) -> None:
        """Some peer has appended errors, or is late. A late one has no readings, and stays where it was."""
        slot[:] = self.history.slot(1)
        slot[: 1 + len(self._payload)] = np.concatenate((self._one, self._payload))
        late = []
        for name, payload in zip(self.assignment.peers, payloads, strict=True):
            if payload is not None:
                size = self.payload_size(name, 0)
                slot[self.slot.payloads[name]] = payload[:size]
                if len(payload) > size and not self._sensitivity.active:
                    self._sensitivity.start(self.schedule.rows.carried)
                continue
            late.append(name)
            sections, part = self.slot.sections[name], self.model.subsystems[name]
            if self._fresh:
                slot[self.slot.payloads[name]] = Measurements(
                    self.model.spec.subsystems[name], part
                ).blank_payload()
            slot[sections["doubt"]] = LATE_DOUBT
            drive = slot[sections["drive"]]
            drive[part.inputs.size :] = drive[: len(drive) - part.inputs.size].copy()
        if not late:
            self.late_for = 0
            return
        if not self._fresh:
            self.guess_late(slot, late)
        self.late_for += 1
        self.note_late(late)
