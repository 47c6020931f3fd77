"""Estimates published to an MQTT broker, a topic a state."""

from collections.abc import Sequence

from ...protocol.errors import SpecError
from ...protocol.external.endpoint import Endpoint
from ...protocol.external.mqtt import Broker, check_topics, unshared
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ..rows.merger import Row
from ..rows.snapshot import Unpacker, as_json
from .threaded import ThreadedObserver


class MqttSink(ThreadedObserver):
    def __init__(self, model: PlantModel, endpoint: Endpoint, readers: Sequence[PlantSpec] = ()) -> None:
        """`readers` hold other mappings that the plant may read by.

        A broker has no identity and may be bridged to another, so a topic that is read is refused on any.
        """
        self._unpacker, tags = Unpacker(model), model.spec.tags.mqtt
        self._topics = {state: tags.output_of(state) for state in model.spec.states}
        check_topics(self._topics)
        read = {
            unshared(spec.tags.mqtt.topic_of(column))
            for spec in (model.spec, *readers)
            for column in (*spec.online, *spec.tags.mqtt.topics)
        }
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
