"""Estimates published to an MQTT broker, a topic a state."""

from ...protocol.errors import SpecError
from ...protocol.external.endpoint import Endpoint
from ...protocol.external.mqtt import Broker, check_topics
from ...protocol.model import Model
from ..merger import Row
from ..snapshot import Unpacker, as_json
from .relay import Relay


class MqttSink(Relay):
    def __init__(self, model: Model, endpoint: Endpoint) -> None:
        self._unpacker, tags = Unpacker(model), model.spec.tags.mqtt
        self._topics = {state: tags.output_of(state) for state in model.spec.states}
        check_topics(self._topics)
        read = {tags.topic_of(column) for column in model.spec.online} | set(tags.topics.values())
        for state, topic in self._topics.items():
            if topic in read:
                raise SpecError(
                    f"[mqtt]: the estimate of {state!r} would go to {topic!r}, where readings come from. "
                    "Choose another `publish`."
                )
        self.link = Broker(endpoint, "estimates")
        super().__init__(str(endpoint))

    def deliver(self, row: Row) -> None:
        for state, estimate in self._unpacker.estimates(row).items():
            if not self.link.publish(self._topics[state], as_json(row.tick.label, estimate)):
                self.skip("too many messages wait for it")

    def close(self) -> None:
        super().close()
        self.link.close()
