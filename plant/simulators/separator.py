"""Two stirred reactors, in which A → B → C, and a flash drum whose vapour is recycled to the first.

The state is [xA1, xB1, T1, xA2, …], as mass fractions and in K. Heat is in kJ/h, flows in m³/h and time in
hours. The heat inputs range so widely that no linear model fits.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from .simulator import Process

UNITS = ("reactor1", "reactor2", "drum")
VOLUMES = np.array([1.0, 0.5, 1.0])  # m³
FEED_FLOW = 5.04
"""Into each reactor."""
FEED = np.array([1.0, 0.0, 300.0])
RECYCLE_FLOW = 50.4
PURGE_FLOW = 0.504
RATE_CONSTANTS = 3600 * np.array([2.77e3, 2.6e3])  # 1/h
ACTIVATION_TEMPERATURES = np.array([5e4, 6e4]) / 8.314  # K
REACTION_HEATS = np.array([240.0, 280.0])  # kJ/kg
VOLATILITIES = np.array([3.5, 1.0, 0.5])
"""Of A, B and C, relative to B."""
DENSITY = 1000.0  # kg/m³
HEAT_CAPACITY = 4.2  # kJ/(kg K)

PERIOD_HOURS = 0.01
SUBSTEPS = 3
HEAT_RANGE = (0.3e6, 2.6e6)
MEAN_HOLD = 60
"""Samples between the jumps of a heat input."""
INITIAL_CONDITION = np.array([0.6, 0.4, 410.0] * 3)
DISTURBANCE_STD = np.array([5e-4, 5e-4, 0.2] * 3)
SENSOR_STD = np.full(3, 0.5)

_LOWEST, _HIGHEST = np.zeros(9), np.array([1.0, 1.0, np.inf] * 3)
# Each reaction's effect on dxA/dt, dxB/dt and dT/dt, a row each.
_EFFECTS = np.column_stack([[-1, 0], [1, -1], REACTION_HEATS / HEAT_CAPACITY])
_FIRST, _SECOND = FEED_FLOW + RECYCLE_FLOW, 2 * FEED_FLOW + RECYCLE_FLOW
_OVERHEAD = RECYCLE_FLOW + PURGE_FLOW
# What each unit's liquid gains from each other's, and from the drum's vapour.
_LIQUID = np.array([[-_FIRST, 0, 0], [_FIRST, -_SECOND, 0], [0, _SECOND, _OVERHEAD - _SECOND]])
_VAPOUR = np.array([[RECYCLE_FLOW], [0], [-_OVERHEAD]])
_FRESH = np.outer([FEED_FLOW, FEED_FLOW, 0], FEED)


def derivative(state: Floats, heat: Floats) -> Floats:
    """dx/dt, per hour. The state may have leading axes."""
    units = state.reshape(*state.shape[:-1], 3, 3)
    vapour = units[..., 2:, :].copy()
    mean_volatility = VOLATILITIES[2] + vapour[..., :2] @ (VOLATILITIES[:2] - VOLATILITIES[2])
    vapour[..., :2] *= VOLATILITIES[:2] / mean_volatility[..., None]
    change: Floats = _LIQUID @ units + _VAPOUR * vapour + _FRESH
    change[..., 2] += heat / (DENSITY * HEAT_CAPACITY)
    change /= VOLUMES[:, None]
    speeds = RATE_CONSTANTS * np.exp(-ACTIVATION_TEMPERATURES / units[..., :2, 2:]) * units[..., :2, :2]
    change[..., :2, :] += speeds @ _EFFECTS
    return change.reshape(state.shape)


def advance(state: Floats, heat: Floats, disturbance: Floats | float = 0.0) -> Floats:
    """The state one sample on, by classical Runge-Kutta. The disturbance adds to it afterwards."""
    h = PERIOD_HOURS / SUBSTEPS
    for _ in range(SUBSTEPS):
        a = derivative(state, heat)
        b = derivative(state + h / 2 * a, heat)
        c = derivative(state + h / 2 * b, heat)
        state = state + h / 6 * (a + 2 * (b + c) + derivative(state + h * c, heat))
    return np.clip(state + disturbance, _LOWEST, _HIGHEST)


def process() -> Process:
    """Its spec is bare: it names the columns and the neighbours, and leaves every setting to be chosen."""

    def schedule(random: np.random.Generator) -> Iterator[Floats]:
        heat = random.uniform(*HEAT_RANGE, 3)
        while True:
            yield heat
            heat = np.where(random.random(3) < 1 / MEAN_HOLD, random.uniform(*HEAT_RANGE, 3), heat)

    period = round(PERIOD_HOURS * 3600)
    return Process(
        document={
            "name": "reactors and separator",
            "sample_period": f"{period} s",
            "subsystems": {name: _unit(i) for i, name in enumerate(UNITS, 1)},
        },
        period=float(period),
        lengths=(4000, 500, 1000),
        initial=INITIAL_CONDITION,
        step=advance,
        schedule=schedule,
        disturbance_std=DISTURBANCE_STD,
        sensor_std=SENSOR_STD,
    )


def _unit(i: int) -> dict[str, Any]:
    return {
        "states": [f"xA{i}", f"xB{i}", f"T{i}"],
        "inputs": [f"Q{i}"],
        "sensors": [f"TI{i}"],
        "measures": {f"TI{i}": f"T{i}"},
        "neighbors": [UNITS[i - 2]],
    }
