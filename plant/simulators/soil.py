"""The paper's loam column: the Richards equation with the van Genuchten-Mualem relations.

    C(h) ∂h/∂t = -∂q/∂z,    q = K(h) (1 - ∂h/∂z)

h is the pressure head in m, z the depth and q the downward flux. Irrigation enters at the top, in m/h,
and the bottom drains freely.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np

from ...protocol.arrays import Floats
from .simulator import Process

RESIDUAL_CONTENT = 0.078
SATURATED_CONTENT = 0.43
ALPHA = 3.6  # 1/m
N = 1.56
SATURATED_CONDUCTIVITY = 2.89e-6  # m/s

LAYERS = 8
NODES_PER_LAYER = 12
NODES = LAYERS * NODES_PER_LAYER
SPACING = 1.2 / NODES  # m
PERIOD = 60.0  # s
INITIAL_HEAD = -0.514
BOUNDS = (-1.0, -1e-6)
DISTURBANCE_STD = 3e-6  # m/s
SENSOR_STD = 8e-3  # m

IRRIGATIONS = ("periodic", "irregular")
IRRIGATION_RATE = 1.944e-3  # m/h
# No node gets wetter than the head at which K equals the highest rate. There K/C is 3e-6 m²/s, and explicit
# steps of 15 s are stable up to 5.2e-6. The longest pause stays above -1 m.
IRREGULAR_RATES = (0.5 * IRRIGATION_RATE, 1.5 * IRRIGATION_RATE)
IRREGULAR_WATERING = (2 * 60, 10 * 60)  # samples
IRREGULAR_PAUSE = (0.75, 1.25)  # of the pause that gives the periodic schedule's mean flow

_SUBSTEPS = 4
_M = 1 - 1 / N
_CAPACITY_FACTOR = (N - 1) * ALPHA * (SATURATED_CONTENT - RESIDUAL_CONTENT)


def hydraulics(head: Floats) -> tuple[Floats, Floats]:
    """The conductivity K in m/s and the capillary capacity C in 1/m, at negative heads."""
    suction = -ALPHA * head
    power = suction ** (N - 1)
    base = 1 + power * suction
    saturation = base**-_M
    # With S the saturation, Mualem's (1 - S^(1/m))^m equals this product, which saves two powers.
    drained = power * saturation
    conductivity = SATURATED_CONDUCTIVITY * np.sqrt(saturation) * (1 - drained) ** 2
    return conductivity, _CAPACITY_FACTOR * drained / base


def advance(head: Floats, irrigation: Floats, disturbance: Floats) -> Floats:
    """The heads one sample on, by explicit steps. The disturbance adds to dh/dt throughout."""
    seconds = PERIOD / _SUBSTEPS
    drift = seconds * disturbance
    flux = np.empty(NODES + 1)
    flux[0] = irrigation[0] / 3600
    for _ in range(_SUBSTEPS):
        conductivity, capacity = hydraulics(head)
        flux[1:-1] = (conductivity[:-1] + conductivity[1:]) * (0.5 + (head[:-1] - head[1:]) * (0.5 / SPACING))
        flux[-1] = conductivity[-1]
        head = head + (flux[:-1] - flux[1:]) * (seconds / SPACING) / capacity + drift
    return head


def balancing_pause(rate: float, watering: int) -> float:
    """The samples without water that bring a watering down to the paper's mean flow, a third of its rate."""
    return watering * (3 * rate / IRRIGATION_RATE - 1)


def process(irrigation: str = "periodic") -> Process:
    def schedule(random: np.random.Generator) -> Iterator[Floats]:
        while True:
            rate, watering, pause = IRRIGATION_RATE, 8 * 60, 16 * 60
            if irrigation == "irregular":
                rate = random.uniform(*IRREGULAR_RATES)
                watering = int(random.integers(*IRREGULAR_WATERING))
                pause = int(random.uniform(*IRREGULAR_PAUSE) * balancing_pause(rate, watering))
            yield from repeat(np.array([rate]), watering)
            yield from repeat(np.zeros(1), pause)

    return Process(
        document={
            "name": "soil column",
            "sample_period": f"{PERIOD:g} s",
            "estimator": {"horizon": 4},
            "subsystems": {f"layer{i}": _layer(i) for i in range(1, LAYERS + 1)},
        },
        period=PERIOD,
        lengths=(9600, 4800, 4800),
        initial=np.full(NODES, INITIAL_HEAD),
        step=advance,
        schedule=schedule,
        disturbance_std=np.full(NODES, DISTURBANCE_STD),
        sensor_std=np.full(2 * LAYERS, SENSOR_STD),
    )


def _layer(i: int) -> dict[str, Any]:
    nodes = range(NODES_PER_LAYER * (i - 1) + 1, NODES_PER_LAYER * i + 1)
    measures = {f"PI{node}": f"h{node}" for node in (nodes[1], nodes[-1])}
    return {
        "states": [f"h{node}" for node in nodes],
        **({"inputs": ["irrigation"], "input_lifting": ["square", "exp"]} if i == 1 else {}),
        "sensors": list(measures),
        "measures": measures,
        "neighbors": [f"layer{j}" for j in (i - 1, i + 1) if 1 <= j <= LAYERS],
        "lifting": ["square", "exp"],
        "bounds": {f"h{node}": list(BOUNDS) for node in nodes},
    }
