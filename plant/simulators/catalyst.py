"""Two jacketed reactors in series, whose catalyst decays once the history has been recorded.

The state is [T1, CA1, T2, CA2], in K and kmol/m³, and time is in hours. A laboratory gives the
concentrations a few times a day, an hour late. Nothing measures the catalyst's activity.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from .simulator import Laboratory, Process

VOLUME = 10.0  # m³
FEED = np.array([335.0, 4.0])
RATE_CONSTANT = 1.0  # 1/h
"""With fresh catalyst, at `REFERENCE_TEMPERATURE`."""
REFERENCE_TEMPERATURE, ACTIVATION_TEMPERATURE = 350.0, 5000.0  # K
ADIABATIC_RISE = 8.0  # K for each kmol/m³ that reacts
COOLING_RATE = 2.0  # 1/h

PERIOD_HOURS = 5 / 60
LENGTHS = (2880, 864, 2880)
INPUT_RANGES = np.array([[9.0, 345.0, 345.0], [11.0, 355.0, 355.0]])
"""Of the flow, in m³/h, and the two jackets' temperatures."""
MEAN_HOLD = 36
LAST_ACTIVITY, DECAY_HOURS = 0.6, 96.0
INITIAL_CONDITION = np.array([350.0, 2.0, 352.6, 0.95])
DISTURBANCE_STD = np.array([0.05, 0.004] * 2)
SENSOR_STD = np.full(2, 0.1)
LABORATORY = Laboratory(interval=24, std=0.01)


def activity(row: int) -> float:
    """1 up to the test set's first row. From there it falls, slowly at first, towards `LAST_ACTIVITY`."""
    hours = max(row - sum(LENGTHS[:2]), 0) * PERIOD_HOURS
    return LAST_ACTIVITY + (1 - LAST_ACTIVITY) * math.exp(-((hours / DECAY_HOURS) ** 2))


def derivative(state: Floats, drive: Floats) -> Floats:
    """dx/dt, per hour. `drive` holds the flow, the jackets' temperatures and the activity."""
    units = state.reshape(2, 2)
    temperature, concentration = units.T
    speedup = np.exp(ACTIVATION_TEMPERATURE * (1 / REFERENCE_TEMPERATURE - 1 / temperature))
    rate = drive[3] * RATE_CONSTANT * speedup * concentration
    change: Floats = drive[0] / VOLUME * (np.array([FEED, units[0]]) - units)
    change[:, 0] += ADIABATIC_RISE * rate + COOLING_RATE * (drive[1:3] - temperature)
    change[:, 1] -= rate
    return change.ravel()


def advance(state: Floats, drive: Floats, disturbance: Floats | float = 0.0) -> Floats:
    """The state one sample on, by one classical Runge-Kutta step. The disturbance adds to it afterwards."""
    h = PERIOD_HOURS
    a = derivative(state, drive)
    b = derivative(state + h / 2 * a, drive)
    c = derivative(state + h / 2 * b, drive)
    return state + h / 6 * (a + 2 * (b + c) + derivative(state + h * c, drive)) + disturbance


def process() -> Process:
    def schedule(random: np.random.Generator) -> Iterator[Floats]:
        inputs = random.uniform(*INPUT_RANGES)
        for row in count():
            yield np.append(inputs, activity(row))
            inputs = np.where(random.random(3) < 1 / MEAN_HOLD, random.uniform(*INPUT_RANGES), inputs)

    return Process(
        document={
            "name": "reactors with a decaying catalyst",
            "sample_period": "5 min",
            "subsystems": {f"reactor{i}": _reactor(i) for i in (1, 2)},
        },
        period=float(round(PERIOD_HOURS * 3600)),
        lengths=LENGTHS,
        initial=INITIAL_CONDITION,
        step=advance,
        schedule=schedule,
        disturbance_std=DISTURBANCE_STD,
        sensor_std=SENSOR_STD,
        laboratory=LABORATORY,
    )


def _reactor(i: int) -> dict[str, Any]:
    return {
        "states": [f"T{i}", f"CA{i}"],
        "inputs": ["F", f"TJ{i}"],
        "sensors": [f"TI{i}"],
        "measures": {f"TI{i}": f"T{i}"},
        "neighbors": ["reactor1"] if i == 2 else [],
        "labs": [f"CA{i}"],
        "lab_delay": "1 h",
    }
