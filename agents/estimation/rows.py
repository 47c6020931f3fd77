"""Which quantities an estimator asks of its window, and the limits on each."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...protocol.arrays import Floats, Ints
from ...protocol.model import Model
from ...protocol.spec import Interval
from .system import spans
from .window import Problem, Window

PLAUSIBLE = (-1.0, 2.0)
"""Reported states beyond these scaled values get a closer look, as do lifted ones beyond `HUGE`."""
HUGE = 1e4
MARGIN = 1e-12
"""Bounds are drawn in by this, so that undoing the scaling cannot round a state across one."""


class Rows:
    """The solution vector of one window.

    It holds the own subsystems' lifted `estimate`s, their predictions (`ahead`), whatever `extra` the
    method needs, then all that is bounded: states and disturbances over the window, and the `reported`
    states.
    """

    def __init__(
        self,
        model: Model,
        window: Window,
        own: Sequence[str],
        bounded: Sequence[str],
        extra: Floats,
        slack: Floats,
    ) -> None:
        """`bounded` names the subsystems whose bounds count. `slack` is the readout's own variance."""
        system, parts = window.system, [model.subsystems[name] for name in own]
        estimates = [window.states[-1][system.states[name]] for name in own]
        aheads = [window.ahead(name) for name in own]
        reported = [rows[: len(part.states.low)].copy() for part, rows in zip(parts, estimates, strict=True)]
        for part, rows in zip(parts, reported, strict=True):
            if part.readout:
                rows *= part.readout.share[:, None]
                rows[:, 0] += part.readout.offset
        limited = [bounded_rows(model, window, name) for name in bounded]
        groups = {
            "estimate": np.vstack(estimates),
            "ahead": np.vstack(aheads),
            "extra": extra,
            "limited": np.vstack([np.zeros((0, window.width)), *(rows for rows, _ in limited)]),
            "reported": np.vstack(reported),
        }
        places = spans({key: len(rows) for key, rows in groups.items()})
        self.extra, self.limited, self.reported = places["extra"], places["limited"], places["reported"]
        self.estimate = list(
            spans({name: len(rows) for name, rows in zip(own, estimates, strict=True)}).values()
        )
        self.ahead = list(
            spans(
                {name: len(rows) for name, rows in zip(own, aheads, strict=True)}, places["ahead"].start
            ).values()
        )
        self.carried = self.extra.stop
        """The solution up to here is what the next sample builds on."""

        # Without a readout the reported states repeat rows that are bounded already.
        mixed = any(part.readout for part in parts) and bool(bounded)
        own_limits = [_scaled(model, name, model.spec.subsystems[name].bounds, True) for name in own]
        self.bounds = np.vstack([np.zeros((0, 2)), *(b for _, b in limited), *(own_limits if mixed else [])])
        self.bounded = slice(self.limited.start, self.limited.start + len(self.bounds))
        self.slack = np.concatenate([np.zeros(len(groups["limited"])), slack])[: len(self.bounds)]
        self.reported_bounds = np.vstack(own_limits)

        alarm = np.tile([-HUGE, HUGE], (self.reported.stop, 1))
        alarm[self.reported] = PLAUSIBLE
        alarm[self.bounded, 0] = np.maximum(alarm[self.bounded, 0], self.bounds[:, 0])
        alarm[self.bounded, 1] = np.minimum(alarm[self.bounded, 1], self.bounds[:, 1])
        self.floor, self.ceiling = np.ascontiguousarray(alarm.T)
        self.all_clear = np.ones(len(alarm), dtype=np.bool_).tobytes()

        states = [
            place.start + np.arange(len(p.states.low)) for p, place in zip(parts, self.estimate, strict=True)
        ]
        sensors = [
            place.start + p.states.size + np.arange(len(p.sensors.low))
            for p, place in zip(parts, self.ahead, strict=True)
        ]
        self.states: Ints = np.concatenate(states)
        """The model's own value of each reported state."""
        tracked = np.concatenate(states + sensors)
        self.wanted = np.vstack(list(groups.values()))
        self.problem = Problem(window, self.wanted, tracked, self.bounded)


def bounded_rows(model: Model, window: Window, name: str) -> tuple[Floats, Floats]:
    """A subsystem's bounded states and disturbances, newest sample first, and their (lower, upper)."""
    subsystem, first = model.spec.subsystems[name], window.system.states[name].start
    states, disturbances = (
        _scaled(model, name, subsystem.bounds, True),
        _scaled(model, name, subsystem.disturbance_bounds, False),
    )
    held, shaken = (np.flatnonzero(np.isfinite(limits).any(axis=1)) for limits in (states, disturbances))
    rows, limits = [], []
    for t in reversed(range(window.steps + 1)):
        rows.append(window.states[t][first + held])
        limits.append(states[held])
        if t and len(shaken):
            rows.append(window.disturbance(t - 1)[first + shaken])
            limits.append(disturbances[shaken])
    return np.vstack(rows), np.vstack(limits)


def _scaled(model: Model, name: str, bounds: Mapping[str, Interval], shift: bool) -> Floats:
    """(states, 2). A disturbance is a difference of states, so it is not shifted."""
    scale = model.subsystems[name].states
    raw = np.array([bounds.get(state, (-np.inf, np.inf)) for state in model.spec.subsystems[name].states])
    scaled: Floats = (raw - shift * scale.low[:, None]) / scale.span[:, None] + [MARGIN, -MARGIN]
    return scaled
