"""A live plant as a `Source`."""

import math

from ...protocol.external.endpoint import Endpoint, Link
from ...protocol.spec.plant_spec import PlantSpec
from ..source import Source, first_rows, known_states
from .feed import Feed
from .grid import LiveGrid

_LONGEST_DEFAULT_WAIT = 2.0


def connect_live(spec: PlantSpec, endpoint: Endpoint, period: float) -> tuple[Feed, Link]:
    """Begin to connect. The feed's columns are `spec.online`, then any others that the mapping names."""
    tags, period = spec.tags, max(round(period, 6), 1e-6)
    wait = tags.live.wait or min(period / 2, _LONGEST_DEFAULT_WAIT)
    named = {*(tags.opcua.nodes if endpoint.is_opcua else tags.mqtt.topics), *spec.online}
    columns = spec.online + known_states(spec, list(named))
    # An OPC UA server stamps a value when it changes, and reports every change while the session lasts.
    held = {name for part in spec.subsystems.values() for name in part.inputs if endpoint.is_opcua}
    ages = [tags.live.max_age.get(name, math.inf if name in held else 0.0) for name in columns]
    feed = Feed(columns, LiveGrid(period, wait, ages), by_arrival=tags.live.stamps == "arrival")
    link: Link
    if endpoint.is_opcua:
        from .opcua import Subscription

        link = Subscription(endpoint, tags.opcua, feed, wait)
    else:
        from .mqtt import subscribe

        link = subscribe(endpoint, tags.mqtt, feed)
    feed.connected = lambda: link.connected
    return feed, link


def live_source(spec: PlantSpec, endpoint: Endpoint, feed: Feed, rows: int | None) -> Source:
    kind, place = (
        ("opcua", spec.tags.opcua.node_of) if endpoint.is_opcua else ("mqtt", spec.tags.mqtt.topic_of)
    )
    return Source(
        samples=lambda start: first_rows(feed.samples(start), rows and max(rows - start, 1)),
        truth=tuple(feed.columns[len(spec.online) :]),
        period=feed.period,
        rows=rows,
        live=feed.ready_in,
        reads=tuple(f"{kind}:{place(column)}" for column in feed.columns),
    )
