"""Readings from an MQTT broker, a topic a column."""

from collections import defaultdict

from paho.mqtt.client import MQTTMessage

from ...protocol.external.endpoint import Endpoint
from ...protocol.external.mqtt import Broker, check_topics, unshared
from ...protocol.spec.tags import MqttTags
from .feed import Feed
from .payload import read_payload


def subscribe(endpoint: Endpoint, tags: MqttTags, feed: Feed) -> Broker:
    topics = {column: tags.topic_of(column) for column in feed.columns}
    check_topics(topics)
    columns = defaultdict(list)
    for column, topic in enumerate(topics.values()):
        columns[unshared(topic)].append(column)

    def receive(message: MQTTMessage) -> None:
        for column in columns.get(message.topic, ()):
            value, stamp, fault = read_payload(bytes(message.payload), tags, column in feed.labs)
            if fault:
                feed.bad(column, fault, stamp, stored=message.retain and not message.payload)
            else:
                feed.good(column, value, stamp, stored=message.retain)

    return Broker(endpoint, "readings", list(dict.fromkeys(topics.values())), receive, feed.interrupt)
