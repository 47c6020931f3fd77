"""What every method does around its solve: intake, late peers, bounds, bands, divergence, snapshots."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...protocol.arrays import Arrays, Floats, Mask
from ...protocol.errors import ModelError
from ...protocol.model import Dynamics, Model
from ...protocol.plan import Assignment
from ...protocol.table import LONGEST_PREDICTED_GAP
from .arrival import Arrival, Arrivals
from .bands import Bands
from .bounded import BoundedProblem
from .history import History
from .intake import Intake
from .payload import Slot
from .readout import RunningReadout
from .rows import HUGE, PLAUSIBLE, Rows
from .seam import Estimate
from .system import System, spans, with_weights
from .window import Gain, Window

LATE_DOUBT = 0.1
"""The doubt, in training ranges, put on the readings of a peer that is late."""
FUSE_AFTER = 30
"""A gain that has served this often is worth multiplying out."""

_ONE = np.ones(1)


class Prepared:
    """All that follows from one arrival covariance and one pattern of missing readings."""

    __slots__ = (
        "constrained",
        "coupling",
        "extra",
        "following",
        "fused",
        "gain",
        "present",
        "std",
        "uses",
        "variance",
    )

    def __init__(
        self, gain: Gain, present: Mask, variance: Floats, std: Floats, extra: list[list[float]]
    ) -> None:
        self.gain, self.present, self.variance, self.std, self.extra = gain, present, variance, std, extra
        self.uses = 0
        self.fused: Floats | None = None
        self.coupling: Floats | None = None
        self.constrained: tuple[BoundedProblem, Floats] | None = None
        self.following: Arrival[Prepared] | None = None


class WindowEstimator(ABC):
    """An `Estimator` that solves a window problem. Subclasses say which, and what is traded for it.

    With `unforced`, there are no readings, offsets or bounds and the gains are steady, so that what is
    left is the linear dynamics of the estimation error.
    """

    system: System
    bounded: tuple[str, ...]
    """The subsystems whose bounds it enforces."""
    sensed: Mask
    """Which of the system's sensors its cost counts."""

    def __init__(self, model: Model, assignment: Assignment, unforced: bool = False) -> None:
        spec = model.spec
        self.model, self.assignment, self.horizon = model, assignment, spec.estimator.horizon
        self.unforced = unforced
        parts = [model.subsystems[name] for name in assignment.subsystems]
        self.dynamics = {
            name: with_weights(spec, name, model.subsystems[name].dynamics)
            for name in (*assignment.subsystems, *assignment.peers)
        }
        self.slot = Slot(self.dynamics)
        self.history = History(self.slot.size, self.horizon + 1)
        self.set_up(self.dynamics)
        self._one = _ONE * (not unforced)
        self._columns = list(spans({p.name: len(spec.subsystems[p.name].online) for p in parts}).values())
        self.intakes = [Intake(spec.subsystems[part.name], part) for part in parts]
        places = spans({part.name: len(part.states.low) for part in parts})
        self._readouts = [
            (RunningReadout(spec, part.name, part.readout, self.slot), places[part.name])
            for part in parts
            if part.readout and not unforced
        ]
        self._all_doubts = self.slot.index("doubt", self.dynamics)
        self._low, self._span = (
            np.concatenate([getattr(p.states, key) for p in parts]) for key in ("low", "span")
        )
        self._sensors = list(spans({p.name: len(p.sensors.low) for p in parts}, len(self._low)).values())
        self._slack = np.concatenate(
            [
                p.band.variance * (1 - p.readout.share**2) if p.band and p.readout else 0 * p.states.low
                for p in parts
            ]
        )
        self.rows_for = lru_cache(maxsize=12)(self._rows_for)
        self.rows = self.rows_for(self.horizon)
        self.arrivals: Arrivals[Prepared] = Arrivals()

        steady = self.steady_covariance()
        self.detectable = steady is not None
        steady = self.system.initial_covariance if steady is None else steady
        self.steady_variance = Gain(
            self.rows.problem, steady, np.tile(self.sensed, self.horizon + 1)
        ).variance()
        self._bands = Bands(parts, self.steady_variance[: len(self._low)])

        self.arrival = self.arrivals.find(steady)
        self.prepared: Prepared | None = None
        self.solution = np.zeros(self.rows.carried)
        self.steps, self.slid, self._fresh = self.horizon * unforced, unforced, not unforced
        self._number, self._late_for = -1, 0
        self.extra_variance = [[0.0] * len(intake.sensors) for intake in self.intakes]
        self._payload = np.zeros(0)
        self._flags: list[str] = []
        self._doubt: Floats | None = None
        self.round = 0

    @abstractmethod
    def set_up(self, parts: dict[str, Dynamics]) -> None:
        """Set `system`, `bounded` and `sensed`."""

    @abstractmethod
    def steady_covariance(self) -> Floats | None:
        """The arrival covariance's limit with every sensor present, if it has one."""

    @abstractmethod
    def next_covariance(self, covariance: Floats, present: Mask) -> Floats:
        """The arrival covariance one sample on. `present` is (samples, sensors) of the window that ends."""

    @abstractmethod
    def advance(self, payloads: Sequence[Floats | None]) -> Floats | Estimate: ...

    def extra_rows(self, window: Window) -> Floats:
        """What else the method needs from its window."""
        return np.zeros((0, window.width))

    def guess_late(self, slot: Floats, late: list[str]) -> None:  # noqa: B027
        """Improve on the late peers' last payloads, which `slot` holds."""

    def payload_size(self, peer: str, round_: int) -> int:
        place = self.slot.payloads[peer]
        return int(place.stop - place.start)

    def begin(self, number: int, readings: Floats, restart: bool = False) -> Floats:
        skipped = number - self._number - 1
        if restart or not 0 <= skipped <= LONGEST_PREDICTED_GAP:
            self._fresh = True
        elif skipped and not self._fresh:
            self._predict_across(skipped)
        self._number, self.round = number, 0
        flags = self._flags = []
        fresh, solution, rows, values = self._fresh, self.solution, self.rows, readings.tolist()
        if len(self.intakes) == 1:
            ahead = None if fresh else solution[rows.ahead[0]]
            self._payload = self.intakes[0].payload(
                values, ahead, self.published(0), self.extra_variance[0], flags
            )
        else:
            self._payload = np.concatenate(
                [
                    intake.payload(
                        values[self._columns[i]],
                        None if fresh else solution[rows.ahead[i]],
                        self.published(i),
                        self.extra_variance[i],
                        flags,
                    )
                    for i, intake in enumerate(self.intakes)
                ]
            )
        return self._payload

    def begin_unforced(self) -> Floats:
        slot, self.round = np.zeros(self.slot.size), 0
        for i, name in enumerate(self.assignment.subsystems):
            sections = self.slot.sections[name]
            slot[sections["prior"]] = self.solution[self.rows.ahead[i]][: len(self.dynamics[name].offset)]
            slot[sections["estimate"]] = self.published(i)
        self._payload = slot[1 : self.slot.payloads[name].stop]
        return self._payload

    def published(self, index: int) -> Floats:
        """What goes in the `estimate` section of an own subsystem's payload."""
        return self.solution[self.rows.estimate[index]]

    def take_in(self, payloads: Sequence[Floats | None]) -> Floats:
        """File the first round's payloads as the newest slot, and move the window on."""
        slot = self.history.push()
        try:
            np.concatenate((self._one, self._payload, *payloads), out=slot)  # type: ignore[arg-type]
            self._late_for = 0
        except (TypeError, ValueError):
            self._fill_late(slot, payloads)
        if self._fresh:
            self.steps, self.slid, self.prepared = 0, False, None
            self.arrival = self.arrivals.find(self.system.initial_covariance)
            self.rows = self.rows_for(0)
        elif self.steps < self.horizon:
            self.steps += 1
            self.rows = self.rows_for(self.steps)
        else:
            self.slid = True
            if self.prepared and not self.unforced:
                self.arrival = self.prepared.following or self._follow(self.prepared)
        return slot

    def prepare(self) -> tuple[Prepared, Floats]:
        """The gain for the present window, and the data that it acts on."""
        window, problem = self.history.since(self.steps), self.rows.problem
        # The length tells windows apart even where there are no sensors.
        pattern = window.take(problem.doubts).astype(np.bool_).tobytes() or bytes(self.steps + 1)
        self.prepared = self.arrival.entries.get(pattern) or self._prepare(pattern)
        return self.prepared, window.take(problem.gather)

    def solve(self) -> Estimate:
        """Solve the window as it stands."""
        prepared, data = self.prepare()
        if prepared.fused is not None:
            return self.conclude(prepared, prepared.fused.dot(data))
        prepared.uses += 1
        if prepared.uses > FUSE_AFTER:
            prepared.fused = prepared.gain.fused()
            self.arrivals.spend(prepared.fused.nbytes)
        return self.conclude(prepared, prepared.gain.solve(self.rows.problem.free.dot(data)))

    def conclude(self, prepared: Prepared, solution: Floats) -> Estimate:
        """From the unconstrained solution to the sample's result."""
        rows, std, constrained = self.rows, prepared.std, False
        self.solution, self.extra_variance = solution, prepared.extra
        if self._readouts:
            self._read_out(solution[rows.reported])
        self._fresh = False
        if self._doubt is not None or self._late_for:
            std = self._widened(prepared)
        if not (
            (rows.floor <= solution).tobytes() == rows.all_clear == (solution <= rows.ceiling).tobytes()
            or self.unforced
        ):
            outcome = self._look_closer(prepared, solution)
            if outcome is None:
                return self._give_up()
            constrained = outcome
        values = np.concatenate((solution[rows.reported] * self._span + self._low, std))
        return Estimate(values, tuple(self._flags), constrained)

    def bound(self, prepared: Prepared, solution: Floats, count: int | None = None) -> Floats | None:
        """Move the solution to the optimum under its first `count` bounds, and return the multipliers."""
        rows = self.rows
        if prepared.constrained is None:
            covariance = prepared.gain.bounded_covariance()
            covariance[rows.bounded] += np.diag(rows.slack)
            lower, upper = np.ascontiguousarray(rows.bounds.T)
            problem = BoundedProblem(covariance[rows.bounded], lower, upper, self.model.spec.estimator.solver)
            prepared.constrained = problem, np.ascontiguousarray(covariance.T)
            self.arrivals.spend(2 * covariance.nbytes)
        problem, effect = prepared.constrained
        multipliers = problem.multipliers(solution[rows.bounded], count)
        if multipliers is not None:
            active = multipliers.nonzero()[0]
            solution += multipliers[active].dot(effect[active])
        return multipliers

    def violates(self, solution: Floats, count: int | None = None) -> bool:
        bounded, bounds = solution[self.rows.bounded][:count], self.rows.bounds[:count]
        return bool(((bounded < bounds[:, 0]) | (bounded > bounds[:, 1])).any())

    def note_late(self, late: Sequence[str]) -> None:
        self._late_for = max(self._late_for, 1)
        self._flags += [flag for name in late if (flag := f"degraded:{name}") not in self._flags]

    def snapshot(self) -> Arrays:
        arrival = self.arrival
        if self.prepared and self.steps == self.horizon:
            arrival = self.prepared.following or self._follow(self.prepared)
        return {
            "counters": np.array([self._number, self.steps, self._fresh, self._late_for], dtype=np.float64),
            "slots": self.history.recent().copy(),
            "solution": self.solution[: self.rows.carried].copy(),
            "arrival_covariance": arrival.covariance,
            "extra": np.array(
                [value for values in self.extra_variance for value in values], dtype=np.float64
            ),
            **{f"intake{i}": intake.memory() for i, intake in enumerate(self.intakes)},
            **{f"readout{i}": readout.memory() for i, (readout, _) in enumerate(self._readouts)},
        }

    def restore(self, snapshot: Arrays) -> None:
        expected = self.snapshot()
        if {key: (a.shape, a.dtype) for key, a in snapshot.items()} != {
            key: (a.shape, a.dtype) for key, a in expected.items()
        } or not (np.isfinite(snapshot["counters"]).all() and 0 <= snapshot["counters"][1] <= self.horizon):
            raise ModelError(f"the saved state does not fit the estimator of {self.assignment.name!r}.")
        self._number, self.steps, fresh, self._late_for = map(int, snapshot["counters"])
        self._fresh, self.rows, self.prepared = bool(fresh), self.rows_for(self.steps), None
        self.history.recent()[:] = snapshot["slots"]
        self.solution = snapshot["solution"].copy()
        self.arrival = self.arrivals.find(snapshot["arrival_covariance"].copy())
        extra = iter(snapshot["extra"].tolist())
        self.extra_variance = [[next(extra) for _ in intake.sensors] for intake in self.intakes]
        for i, intake in enumerate(self.intakes):
            intake.recall(snapshot[f"intake{i}"])
        for i, (readout, _) in enumerate(self._readouts):
            readout.recall(snapshot[f"readout{i}"])

    def _rows_for(self, steps: int) -> Rows:
        window, bounded = Window(self.system, self.slot, steps), () if self.unforced else self.bounded
        return Rows(
            self.model, window, self.assignment.subsystems, bounded, self.extra_rows(window), self._slack
        )

    def _prepare(self, pattern: bytes) -> Prepared:
        problem = self.rows.problem
        present = ~np.frombuffer(pattern, dtype=np.bool_)[: len(problem.doubts)].reshape(self.steps + 1, -1)
        gain = Gain(problem, self.arrival.covariance, (present & self.sensed).ravel())
        tracked = gain.variance()
        excess = np.maximum(tracked - self.steady_variance, 0)
        variance = self._bands.variance(tracked[: len(self._low)])
        extra = [excess[sensors].tolist() for sensors in self._sensors]
        prepared = Prepared(gain, present, variance, np.sqrt(variance) * self._span, extra)
        self.arrivals.spend(2 * gain.matrix.nbytes)
        self.arrival.entries[pattern] = prepared
        return prepared

    def _follow(self, prepared: Prepared) -> Arrival[Prepared]:
        covariance = self.next_covariance(prepared.gain.arrival_covariance, prepared.present)
        if not covariance.trace() < HUGE**2:
            # An unstable mode has gone unseen for so long that nothing is known of it.
            covariance = self.system.initial_covariance
        prepared.following = self.arrivals.find(covariance)
        return prepared.following

    def _predict_across(self, samples: int) -> None:
        nothing, nobody = np.full(len(self.assignment.columns), np.nan), [None] * len(self.assignment.peers)
        for _ in range(samples):
            self.begin(self._number + 1, nothing)
            while not isinstance(self.advance(nobody), Estimate):
                pass

    def _fill_late(self, slot: Floats, payloads: Sequence[Floats | None]) -> None:
        slot[:] = self.history.slot(1)
        slot[: 1 + len(self._payload)] = np.concatenate((self._one, self._payload))
        late = []
        for name, payload in zip(self.assignment.peers, payloads, strict=True):
            if payload is not None:
                slot[self.slot.payloads[name]] = payload
                continue
            late.append(name)
            sections, part = self.slot.sections[name], self.model.subsystems[name]
            if self._fresh:
                first = Intake(self.model.spec.subsystems[name], part)
                nothing = [np.nan] * len(self.model.spec.subsystems[name].online)
                slot[self.slot.payloads[name]] = first.payload(nothing, None, first.guess, [], [])
            slot[sections["doubt"]] = LATE_DOUBT
            drive = slot[sections["drive"]]
            drive[part.inputs.size :] = drive[: len(drive) - part.inputs.size].copy()
        if not self._fresh:
            self.guess_late(slot, late)
        self._late_for += 1
        self.note_late(late)

    def _read_out(self, reported: Floats) -> None:
        slot, self._doubt = self.history.slot(0), None
        complete = not np.count_nonzero(slot.take(self._all_doubts))
        for readout, place in self._readouts:
            share, doubt = readout.step(slot, self._fresh, complete)
            reported[place] += share
            if doubt is not None:
                self._doubt = np.zeros(len(reported)) if self._doubt is None else self._doubt
                self._doubt[place] = doubt

    def _widened(self, prepared: Prepared) -> Floats:
        variance = prepared.variance
        if self._doubt is not None:
            variance = variance + self._bands.saturate(self._doubt)
        # The covariance knows nothing of a stale prior or boundary, so it is widened by rule: up to twofold.
        std: Floats = np.sqrt(variance * (1 + min(self._late_for, 30) / 10)) * self._span
        return std

    def _look_closer(self, prepared: Prepared, solution: Floats) -> bool | None:
        """Whether a bound is active; None if the solution cannot be trusted."""
        rows, constrained = self.rows, False
        if not np.abs(solution).max() < HUGE and self._runs_away(solution):
            return None
        reported = solution[rows.reported]
        if self.violates(solution):
            if self.bound(prepared, solution) is None:
                return None
            # The solver's own tolerance is all that is trimmed here.
            trimmed = np.minimum(np.maximum(reported, rows.reported_bounds[:, 0]), rows.reported_bounds[:, 1])
            if np.abs(trimmed - reported).max() > 1e-4:
                return None
            reported[:], constrained = trimmed, True
        if reported.min() < PLAUSIBLE[0] or reported.max() > PLAUSIBLE[1]:
            if self._runs_away(solution):
                return None
            beyond = np.flatnonzero((reported < PLAUSIBLE[0]) | (reported > PLAUSIBLE[1]))
            flags = (f"outside:{self.assignment.states[i]}" for i in beyond)
            self._flags += [flag for flag in flags if flag not in self._flags]
        return constrained

    def _runs_away(self, solution: Floats) -> bool:
        """The estimate is far larger than anything that the real readings and inputs could explain."""
        slot = self.history.slot(0)
        real = slot[self.slot.index("readings", self.dynamics)][slot[self._all_doubts] == 0]
        drive = slot[self.slot.index("drive", self.dynamics)]
        reach = 10 * max(1.0, np.abs(real).max(initial=0), np.abs(drive).max(initial=0))
        return not (
            np.abs(solution[self.rows.states]).max() < reach and np.abs(solution).max() < HUGE * reach
        )

    def _give_up(self) -> Estimate:
        self._fresh, self.solution = True, np.zeros(self.rows.carried)
        flags = (*self._flags, f"diverged:{self.assignment.name}")
        return Estimate(np.full(2 * len(self._low), np.nan), flags, False)
