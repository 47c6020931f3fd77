"""Any number of like reactors in series, each with a fresh feed and a recycle from the next.

Each draws off as much product as it is fed, so flows do not grow along the chain.
"""

import numpy as np

from . import reactors
from .network import ReactorNetwork, Stream, reactor_process
from .simulator import Process

MAX_UNITS = 10_000
VOLUME = 3.0
FEED_FLOW = 8.0
FEED = np.array([300.0, 3.0])
FORWARD_FLOW = 30.0
RECYCLE_FLOW = 10.0
NOMINAL_HEAT = 1.5e4
STEADY_STATE = np.array([311.0298, 2.9865])
"""Of every unit, at the nominal heat."""


def network(units: int) -> ReactorNetwork:
    flows, feeds = np.full(units, FEED_FLOW), np.tile(FEED, (units, 1))
    # The net forward flow enters the first unit at the steady state, as if the chain went on upstream.
    inlet = FORWARD_FLOW - RECYCLE_FLOW
    flows[0] += inlet
    feeds[0] = (FEED_FLOW * FEED + inlet * STEADY_STATE) / flows[0]
    forward = [Stream(i, i + 1, FORWARD_FLOW) for i in range(units - 1)]
    recycles = [Stream(i + 1, i, RECYCLE_FLOW) for i in range(units - 1)]
    return ReactorNetwork(np.full(units, VOLUME), flows, feeds, forward + recycles)


def process(units: int = 8, noise: str = "rate") -> Process:
    """Like the four reactors, it starts 5% above its steady state."""
    return reactor_process(
        f"{units}-reactor chain",
        network(units),
        initial=np.tile(1.05 * STEADY_STATE, units),
        nominal_heat=np.full(units, NOMINAL_HEAT),
        disturbance_std=np.tile(reactors.DISTURBANCE_STD[:2], units),
        sensor_std=np.full(units, reactors.SENSOR_STD[0]),
        noise=noise,
    )
