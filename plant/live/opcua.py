"""Readings from an OPC UA server, by subscription. Nothing here writes to it."""

import asyncio
from collections.abc import Mapping
from datetime import datetime
from time import monotonic

from asyncua import Client, ua

from ...protocol.external.endpoint import CONNECT_SECONDS, RETRY_SECONDS, Endpoint
from ...protocol.external.nodes import BATCH
from ...protocol.external.opcua import NUMBERS, Refusal, Session
from ...protocol.spec.tags import OpcUaTags
from .feed import Feed
from .payload import parse_stamp

_QUEUE = 16
_UNKNOWN = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid")


class Subscription(Session):
    def __init__(
        self, endpoint: Endpoint, tags: OpcUaTags, places: Mapping[str, str], feed: Feed, wait: float
    ) -> None:
        self._feed, self._accept_uncertain = feed, tags.accept_uncertain
        # A reading must be sampled, published and delivered well within `wait`.
        self._interval_ms = 1000 * min(wait, feed.period, 4.0) / 4
        self._unheard: set[int] = set()
        self._heard = 0.0
        self._ended = self._established = False
        self._optional = {column for column, state in feed.labs.items() if state not in tags.nodes}
        """Labs whose nodes were only guessed from the pattern. A plant may have none for them."""
        nodes = {column: places[column] for column in feed.columns}
        super().__init__(endpoint, "readings", nodes, feed.interrupt)

    async def work(self, client: Client, nodes: Mapping[str, ua.NodeId]) -> None:
        self._unheard, self._ended = set(range(len(nodes))), False
        keep_alive = max(round(1000 / self._interval_ms), 1)
        settings = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=ua.Double(self._interval_ms),
            RequestedLifetimeCount=ua.UInt32(60 * keep_alive),
            RequestedMaxKeepAliveCount=ua.UInt32(keep_alive),
        )
        made = await client.uaclient.create_subscription(settings, self._on_publish)
        pulse = made.RevisedPublishingInterval * made.RevisedMaxKeepAliveCount / 1000
        failed = await self._monitor(client, made.SubscriptionId, dict(enumerate(nodes.values())), True)
        if failed:
            # Not every server can notify of a new stamp on an unchanged value.
            again = {column: nodes[self._feed.columns[column]] for column in failed}
            failed = await self._monitor(client, made.SubscriptionId, again, False)
        needed = {column: status for column, status in failed.items() if column not in self._optional}
        if needed and not (self._established and len(failed) < len(nodes)):
            column, status = next(iter(needed.items()))
            more = f" So it is with {len(needed) - 1} more." if len(needed) > 1 else ""
            keys = "`drawn`" if column in self._feed.draw_times else "`node` or `nodes`"
            remedy = f"Set {keys} under [opcua]" if status in _UNKNOWN else "Check the user's rights"
            raise Refusal(f"cannot read {self.place(self._feed.columns[column])} ({status}).{more} {remedy}.")
        self._established, self._heard = True, monotonic()
        self.up()
        while not self._ended and monotonic() - self._heard < CONNECT_SECONDS + 2 * pulse:
            # A server that has just restarted may not have all its nodes yet. The others go on meanwhile.
            for column, status in failed.items():
                remedy = ". Give its node as `nodes` under [opcua]" if column in self._optional else ""
                self._feed.bad(column, f"the status is {status}{remedy}")
            await asyncio.sleep(RETRY_SECONDS / 2)
            await client.check_connection()
            await client.nodes.server_state.read_value()
            again = {column: nodes[self._feed.columns[column]] for column in failed}
            failed = await self._monitor(client, made.SubscriptionId, again, True)
        raise TimeoutError

    async def _monitor(
        self, client: Client, subscription: int, nodes: Mapping[int, ua.NodeId], stamps: bool
    ) -> dict[int, str]:
        """Returns the status of each column that the server will not monitor."""
        requests = []
        for column, node in nodes.items():
            request = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
            request.ItemToMonitor.NodeId = node
            request.ItemToMonitor.AttributeId = ua.UInt32(ua.AttributeIds.Value)
            asked = request.RequestedParameters
            asked.ClientHandle, asked.QueueSize = ua.UInt32(column), ua.UInt32(_QUEUE)
            asked.SamplingInterval, asked.DiscardOldest = ua.Double(self._interval_ms), True
            if stamps:
                asked.Filter = ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp)
            requests.append(request)
        results = []
        for start in range(0, len(requests), BATCH):
            results += await client.uaclient.create_monitored_items(
                ua.CreateMonitoredItemsParameters(
                    ua.UInt32(subscription), ua.TimestampsToReturn.Both, requests[start : start + BATCH]
                )
            )
        statuses = (result.StatusCode for result in results)
        return {
            column: status.name for column, status in zip(nodes, statuses, strict=True) if status.is_bad()
        }

    def _on_publish(self, result: ua.PublishResult) -> None:
        self._heard = monotonic()
        for notification in result.NotificationMessage.NotificationData or ():
            if isinstance(notification, ua.DataChangeNotification):
                for item in notification.MonitoredItems:
                    self._take(item.ClientHandle, item.Value)
            elif isinstance(notification, ua.StatusChangeNotification):
                self._ended = True

    def _take(self, column: int, reading: ua.DataValue) -> None:
        if not 0 <= column < len(self._feed.columns):
            return
        stored = column in self._unheard
        self._unheard.discard(column)
        # OPC UA's null time is the year 1601.
        # A server's own stamp says when a lab result came, never when it was drawn.
        times = (reading.SourceTimestamp, None if column in self._feed.labs else reading.ServerTimestamp)
        stamp = next((time.timestamp() for time in times if time and time.year > 1601), None)
        status, variant = reading.StatusCode or ua.StatusCode(), reading.Value
        severity = status.value >> 30
        if column in self._feed.draw_times:
            usable = severity <= self._accept_uncertain
            self._feed.drawn_at(column, _time_in(variant.Value) if variant and usable else None)
        elif severity > self._accept_uncertain:
            self._feed.bad(column, f"the status is {status.name}", stamp, stored)
        elif (
            variant is None
            or variant.VariantType not in NUMBERS
            or not isinstance(variant.Value, int | float)
        ):
            self._feed.bad(column, "the node does not hold a single number", stamp, stored)
        else:
            self._feed.good(column, float(variant.Value), stamp, stored)


def _time_in(value: object) -> float | None:
    """A DateTime, or a time as an MQTT message would give it."""
    try:
        time = value.timestamp() if isinstance(value, datetime) else parse_stamp(value)
    except (ValueError, OverflowError):
        return None
    return time if time > 0 else None
