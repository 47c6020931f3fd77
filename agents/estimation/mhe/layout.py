"""The solution vector: which quantities an estimator asks of its window, and the bounds on each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ....protocol.arrays import Floats, Ints
from ....protocol.model.plant_model import PlantModel, SubsystemModel
from ....protocol.spec.plant_spec import Interval
from .cost import Problem
from .system import spans
from .trajectory import Trajectory

PLAUSIBLE = (-1.0, 2.0)
"""Reported states beyond these scaled values get a closer look, as does anything beyond `HUGE`."""
HUGE = 1e4
MARGIN = 1e-12
"""Bounds are drawn in by this, so that undoing the scaling cannot round a state across one."""


@dataclass(frozen=True)
class Wanted:
    """What one agent wants from every window."""

    model: PlantModel
    own: Sequence[str]
    bounded: Sequence[str]
    """The subsystems whose bounds it enforces."""
    extra: Callable[[Trajectory], Floats]

    def nearby(self, trajectory: Trajectory) -> list[str]:
        remainders = (self.model.subsystems[name].dynamics.remainder for name in self.own)
        sources = dict.fromkeys(j for remainder in remainders if remainder for j in remainder.sources)
        return [j for j in sources if j in trajectory.system.states]

    def groups(self, trajectory: Trajectory) -> dict[str, list[Floats]]:
        """The blocks of the solution vector, in order.

        The own subsystems' lifted `estimate`s, their predictions (`ahead`), the `nearby` states that
        their remainders take, whatever `extra` the method needs, the `limited` states and disturbances
        over the window, and the `reported` states.
        """
        estimates = [trajectory.states[-1][trajectory.system.states[name]] for name in self.own]
        parts = [self.model.subsystems[name] for name in self.own]
        return {
            "estimate": estimates,
            "ahead": [trajectory.ahead(name) for name in self.own],
            "nearby": [trajectory.states[-1][trajectory.system.states[j]] for j in self.nearby(trajectory)],
            "extra": [self.extra(trajectory)],
            "limited": [bounded_rows(self.model, trajectory, name)[0] for name in self.bounded],
            "reported": [_reported(part, rows) for part, rows in zip(parts, estimates, strict=True)],
        }


def stack(groups: Mapping[str, list[Floats]]) -> Floats:
    return np.vstack([block for blocks in groups.values() for block in blocks])


class SolutionLayout:
    """The layout of one window's solution vector, its limits, and the problem that yields it."""

    def __init__(self, wanted: Wanted, trajectory: Trajectory) -> None:
        model, groups = wanted.model, wanted.groups(trajectory)
        parts = [model.subsystems[name] for name in wanted.own]
        places = spans({key: sum(map(len, blocks)) for key, blocks in groups.items()})
        self.extra, self.limited, self.reported = places["extra"], places["limited"], places["reported"]
        self.estimate, self.ahead = (
            list(spans(dict(zip(wanted.own, map(len, groups[key]), strict=True)), places[key].start).values())
            for key in ("estimate", "ahead")
        )
        sizes = dict(zip(wanted.nearby(trajectory), map(len, groups["nearby"]), strict=True))
        self.nearby = spans(sizes, places["nearby"].start)
        self.carried = self.extra.stop
        """The solution up to here is what the next sample builds on."""

        self.reported_bounds = np.vstack(
            [_scaled(model, name, model.spec.subsystems[name].bounds, shift=True) for name in wanted.own]
        )
        limits = [np.zeros((0, 2)), *(bounded_rows(model, trajectory, name)[1] for name in wanted.bounded)]
        slack = [np.zeros(sum(map(len, limits)))]
        # Without a readout the reported states repeat rows that are bounded already.
        if wanted.bounded and any(part.readout for part in parts):
            limits.append(self.reported_bounds)
            slack += [_readout_variance(part) for part in parts]
        self.lower, self.upper = np.ascontiguousarray(np.vstack(limits).T)
        self.slack = np.concatenate(slack)
        """The variance that a bounded row has of its own, beyond the window's unknowns."""
        self.bounded = slice(self.limited.start, self.limited.start + len(self.lower))

        self._floor, self._ceiling = np.full(self.reported.stop, -HUGE), np.full(self.reported.stop, HUGE)
        self._floor[self.reported], self._ceiling[self.reported] = PLAUSIBLE
        self._floor[self.bounded] = np.maximum(self._floor[self.bounded], self.lower)
        self._ceiling[self.bounded] = np.minimum(self._ceiling[self.bounded], self.upper)
        self._all_true = np.ones(self.reported.stop, dtype=np.bool_).tobytes()

        states, sensors = [], []
        for part, estimate, ahead in zip(parts, self.estimate, self.ahead, strict=True):
            states.append(estimate.start + np.arange(len(part.states.low)))
            sensors.append(ahead.start + part.states.size + np.arange(len(part.sensors.low)))
        self.states: Ints = np.concatenate(states)
        """The model's own value of each reported state."""
        # A process's peak memory is reached here.
        trajectory.shrink()
        rows = stack(groups)
        del groups
        self.problem = Problem(trajectory, rows, np.concatenate(states + sensors), self.bounded)

    def unremarkable(self, solution: Floats) -> bool:
        """Finite, plausible and within its bounds. Comparing bytes is several times faster than all()."""
        return (self._floor <= solution).tobytes() == self._all_true == (solution <= self._ceiling).tobytes()

    def violated(self, solution: Floats, count: int | None = None) -> bool:
        """Whether one of the first `count` bounds is."""
        bounded = solution[self.bounded]
        return bool(np.count_nonzero(((bounded < self.lower) | (bounded > self.upper))[:count]))


def bounded_rows(model: PlantModel, trajectory: Trajectory, name: str) -> tuple[Floats, Floats]:
    """A subsystem's bounded states and disturbances, newest sample first, and their (lower, upper)."""
    subsystem, first = model.spec.subsystems[name], trajectory.system.states[name].start
    states = _scaled(model, name, subsystem.bounds, shift=True)
    disturbances = _scaled(model, name, subsystem.disturbance_bounds, shift=False)
    held, shaken = (np.flatnonzero(np.isfinite(limits).any(axis=1)) for limits in (states, disturbances))
    rows, limits = [], []
    for t in reversed(range(trajectory.steps + 1)):
        rows.append(trajectory.states[t][first + held])
        limits.append(states[held])
        if t and len(shaken):
            rows.append(trajectory.disturbance(t - 1)[first + shaken])
            limits.append(disturbances[shaken])
    return np.vstack(rows), np.vstack(limits)


def _reported(part: SubsystemModel, estimate: Floats) -> Floats:
    rows = estimate[: len(part.states.low)].copy()
    if part.readout:
        rows *= part.readout.share[:, None]
        rows[:, 0] += part.readout.offset
    return rows


def _readout_variance(part: SubsystemModel) -> Floats:
    if part.readout and part.band:
        return part.band.variance * (1 - part.readout.share**2)
    return np.zeros_like(part.states.low)


def _scaled(model: PlantModel, name: str, bounds: Mapping[str, Interval], *, shift: bool) -> Floats:
    """(states, 2). A disturbance is a difference of states, so it is not shifted."""
    scale = model.subsystems[name].states
    raw = np.array([bounds.get(state, (-np.inf, np.inf)) for state in model.spec.subsystems[name].states])
    scaled: Floats = (raw - shift * scale.low[:, None]) / scale.span[:, None] + [MARGIN, -MARGIN]
    return scaled
