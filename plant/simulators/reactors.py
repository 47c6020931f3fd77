"""The paper's four reactors with two recycles. `network` holds the equations, the kinetics and the units."""

import numpy as np

from ...protocol.arrays import Floats
from .network import ReactorNetwork, Stream, reactor_process
from .simulator import Process

NETWORK = ReactorNetwork(
    volumes=np.array([1.0, 3.0, 4.0, 6.0]),
    feed_flows=np.array([5.0, 10.0, 8.0, 12.0]),
    feeds=np.array([[300.0, 4.0], [300.0, 2.0], [300.0, 3.0], [300.0, 3.5]]),
    streams=(
        Stream(0, 1, 35.0),  # F1
        Stream(1, 2, 25.0),  # F2 - Fr1
        Stream(2, 3, 33.0),  # F3
        Stream(1, 0, 20.0),  # Fr1
        Stream(3, 0, 10.0),  # Fr2
    ),
)
NOMINAL_HEAT = np.array([1.0e4, 2.0e4, 2.5e4, 1.0e4])
STEADY_STATE = np.array([310.8376, 3.0317, 310.8329, 2.8002, 312.4663, 2.844, 311.1576, 3.0142])
"""At the nominal heat, as the paper prints it."""
INITIAL_CONDITION = np.array([326.3794, 3.1833, 326.3745, 2.9402, 328.0896, 2.9863, 326.7154, 3.1649])
"""Where the training data start."""
TABLE_1_STATE = np.array([310.9387, 3.0317, 310.8962, 2.8002, 312.5167, 2.8441, 311.2047, 3.0141])
"""Where the paper's estimation run starts."""
TABLE_1_GUESS = np.array([311.0766, 3.0318, 311.1287, 2.8003, 312.7482, 2.8440, 311.5002, 3.0139])
DISTURBANCE_STD = np.array([0.1554, 0.0015, 0.1554, 0.0014, 0.1562, 0.0014, 0.1556, 0.0015])
SENSOR_STD = np.array([0.3108, 0.3108, 0.3125, 0.3112])

derivative = NETWORK.derivative


def process(noise: str = "rate", initial: Floats = INITIAL_CONDITION) -> Process:
    return reactor_process(
        "four reactors",
        NETWORK,
        initial=np.asarray(initial, dtype=np.float64),
        nominal_heat=NOMINAL_HEAT,
        disturbance_std=DISTURBANCE_STD,
        sensor_std=SENSOR_STD,
        noise=noise,
    )
