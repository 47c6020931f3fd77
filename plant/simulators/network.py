"""Stirred tank reactors joined by streams, in each of which A decays by three exothermic reactions.

The state is [T1, CA1, T2, CA2, …] in K and kmol/m³. Heat is in kJ/h, flows in m³/h and time in hours.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from ...protocol.arrays import Floats, Ints
from .simulator import Process

RATE_CONSTANTS = np.array([3e6, 3e5, 3e5])  # 1/h
ACTIVATION_ENERGIES = np.array([5e4, 7.53e4, 7.53e4])  # kJ/kmol
REACTION_ENTHALPIES = np.array([-5e4, -5.2e4, -5e4])  # kJ/kmol
DENSITY = 1000.0  # kg/m³
HEAT_CAPACITY = 0.231  # kJ/(kg K)
GAS_CONSTANT = 8.314  # kJ/(kmol K)

PERIOD_HOURS = 0.025
HEAT_SWING = 2000.0
"""Each heat input is uniform within this of its nominal value."""
HEAT_HOLD = 60
"""Samples between changes of the heat inputs: 1.5 h."""
NOISES = ("rate", "state")

_SUBSTEPS = 3
_ARRHENIUS = -ACTIVATION_ENERGIES / GAS_CONSTANT
# Each reaction's effect on dT/dt and dCA/dt, a row each.
_EFFECTS = np.column_stack(
    [-REACTION_ENTHALPIES * RATE_CONSTANTS / (DENSITY * HEAT_CAPACITY), -RATE_CONSTANTS]
)


class Stream(NamedTuple):
    """A flow from one reactor to another, numbered from 0."""

    source: int
    target: int
    flow: float


@dataclass(frozen=True, eq=False)
class ReactorNetwork:
    """Reactors of constant volume: whatever flows in and is not passed on leaves as product."""

    volumes: Floats
    feed_flows: Floats
    feeds: Floats
    """(reactors, 2): each feed's temperature and concentration."""
    streams: Sequence[Stream]

    def derivative(self, state: Floats, heat: Floats) -> Floats:
        """dx/dt, per hour."""
        return self._unforced(state) + self._forcing(heat)

    def advance(self, state: Floats, heat: Floats, disturbance: Floats | float = 0.0) -> Floats:
        """The state one sample on, by classical Runge-Kutta. The disturbance adds to dx/dt throughout."""
        forcing, h = self._forcing(heat) + disturbance, PERIOD_HOURS / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            a = self._unforced(state) + forcing
            b = self._unforced(state + h / 2 * a) + forcing
            c = self._unforced(state + h / 2 * b) + forcing
            d = self._unforced(state + h * c) + forcing
            state = state + h / 6 * (a + 2 * (b + c) + d)
        return state

    def _forcing(self, heat: Floats) -> Floats:
        forcing = self.feeds * (self.feed_flows / self.volumes)[:, None]
        forcing[:, 0] += heat / (DENSITY * HEAT_CAPACITY * self.volumes)
        return forcing.ravel()

    def _unforced(self, state: Floats) -> Floats:
        rows, columns, rates = self._transport
        reaction = np.exp(_ARRHENIUS / state[::2, None]) @ _EFFECTS * state[1::2, None]
        total: Floats = np.bincount(rows, rates * state[columns]) + reaction.ravel()
        return total

    @cached_property
    def _transport(self) -> tuple[Ints, Ints, Floats]:
        """The flows' sparse matrix, as rows, columns and entries."""
        entries = [(i, i, -flow) for i, flow in enumerate(self.feed_flows)]
        for source, target, flow in self.streams:
            entries += [(target, source, flow), (target, target, -flow)]
        both = [(2 * i + k, 2 * j + k, flow / self.volumes[i]) for i, j, flow in entries for k in (0, 1)]
        rows, columns, rates = map(np.array, zip(*both, strict=True))
        return rows, columns, rates


def reactor_process(
    name: str,
    network: ReactorNetwork,
    *,
    initial: Floats,
    nominal_heat: Floats,
    disturbance_std: Floats,
    sensor_std: Floats,
    noise: str,
) -> Process:
    """A network run as in the paper: one subsystem a reactor, temperatures measured, 2000 samples."""

    def step(state: Floats, heat: Floats, disturbance: Floats) -> Floats:
        if noise == "rate":
            return network.advance(state, heat, disturbance)
        return network.advance(state, heat) + disturbance

    def schedule(random: np.random.Generator) -> Iterator[Floats]:
        while True:
            yield from repeat(random.uniform(nominal_heat - HEAT_SWING, nominal_heat + HEAT_SWING), HEAT_HOLD)

    period = round(PERIOD_HOURS * 3600)
    document = {
        "name": name,
        "sample_period": f"{period} s",
        "estimator": {"horizon": 3},
        "subsystems": _subsystems(network),
    }
    return Process(
        document, float(period), (1000, 500, 500), initial, step, schedule, disturbance_std, sensor_std
    )


def _subsystems(network: ReactorNetwork) -> dict[str, Any]:
    upstream: list[set[int]] = [set() for _ in network.volumes]
    for stream in network.streams:
        upstream[stream.target].add(stream.source + 1)
    return {
        f"reactor{i}": {
            "states": [f"T{i}", f"CA{i}"],
            "inputs": [f"Q{i}"],
            "sensors": [f"TI{i}"],
            "measures": {f"TI{i}": f"T{i}"},
            "neighbors": [f"reactor{j}" for j in sorted(sources)],
            "bounds": {f"CA{i}": [0, np.inf]},
            "lifting": ["cbrt", "exp"],
            "input_lifting": ["cbrt"],
        }
        for i, sources in enumerate(upstream, 1)
    }
