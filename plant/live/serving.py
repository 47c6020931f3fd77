"""A simulator that plays the part of a real plant, over OPC UA or MQTT."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from itertools import islice

from ...protocol.external.endpoint import Endpoint
from ...protocol.net.address import Address
from ...protocol.spec.tags import MqttTags
from ..simulators import Simulator

Outlet = Callable[[datetime, Sequence[float]], None]

_LINGER_SECONDS = 1.0

log = logging.getLogger(__name__)


def opcua_outlet(simulator: Simulator, address: Address, cleanup: ExitStack) -> Outlet:
    from ...protocol.external.opcua_server import ServerSettings, Update, Variable, VariableServer

    online = set(simulator.spec.online)
    variables = {c: Variable("Readings" if c in online else "True states", c) for c in simulator.columns}
    server = VariableServer(ServerSettings(address), "urn:koopmesh:plant", variables)
    cleanup.callback(server.close)
    log.info("Serving the %s at %s.", simulator.spec.name, server.url)
    return lambda moment, values: server.update(Update(moment, [(value, 0) for value in values]))


def mqtt_outlet(simulator: Simulator, endpoint: Endpoint, cleanup: ExitStack) -> Outlet:
    from ...protocol.external.mqtt import Broker

    broker = Broker(endpoint, "the simulator's readings")
    cleanup.callback(broker.close)
    broker.verify()
    broker.watch(strict=False)
    topics = [MqttTags().topic_of(column) for column in simulator.columns]
    log.info("Publishing the %s to %s, as %s and so on.", simulator.spec.name, endpoint, topics[-1])

    def publish(moment: datetime, values: Sequence[float]) -> None:
        if broker.connected:
            for topic, value in zip(topics, values, strict=True):
                broker.publish(topic, {"value": value, "time": moment.isoformat()})

    return publish


def play(simulator: Simulator, outlets: Sequence[Outlet], period: float, samples: int | None) -> None:
    """Stream the test set and what follows it, with each sample stamped at a tick of the wall clock."""
    stream, period = simulator.stream(simulator.columns), max(round(period, 6), 1e-6)
    first = math.floor(time.time() / period) + 1
    for tick, sample in enumerate(islice(stream, samples), first):
        time.sleep(max(tick * period - time.time(), 0.0))
        for outlet in outlets:
            outlet(datetime.fromtimestamp(tick * period, UTC), sample.values.tolist())
    time.sleep(_LINGER_SECONDS)  # Subscribers have yet to fetch the last sample.
