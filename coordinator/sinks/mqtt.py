"""Estimates published to an MQTT broker, a topic a state."""

from collections.abc import Iterable, Mapping, Sequence

from ...protocol.errors import SpecError
from ...protocol.external.endpoint import Endpoint
from ...protocol.external.mqtt import Broker, check_topics, unshared
from ...protocol.model.plant_model import PlantModel
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.wire.messages import Offer
from ..rows.merger import Row
from ..rows.snapshot import Unpacker, as_json
from .threaded import ThreadedObserver


def output_topics(spec: PlantSpec, readers: Sequence[PlantSpec] = ()) -> dict[str, str]:
    """Each state's topic. `readers` hold other mappings that the plant may read by."""
    topics = {state: spec.tags.mqtt.output_of(state) for state in spec.states}
    check_topics(topics)
    for reader in (spec, *readers):
        _refuse_read(topics, reader.topics_read.values())
    return topics


def _refuse_read(topics: Mapping[str, str], subscriptions: Iterable[str]) -> None:
    """A broker has no identity and may be bridged to another, so a topic that is read is refused on any."""
    read = set(map(unshared, subscriptions))
    for state, topic in topics.items():
        if topic in read:
            raise SpecError(
                f"[mqtt]: the estimate of {state!r} would go to {topic!r}, where readings come from. "
                "Choose another `publish`."
            )


class MqttSink(ThreadedObserver):
    def __init__(self, model: PlantModel, endpoint: Endpoint, readers: Sequence[PlantSpec] = ()) -> None:
        self._unpacker, self._topics = Unpacker(model), output_topics(model.spec, readers)
        self.link = Broker(endpoint, "estimates")
        super().__init__(str(endpoint))

    def check(self, offer: Offer) -> None:
        _refuse_read(self._topics, (p.removeprefix("mqtt:") for p in offer.reads if p.startswith("mqtt:")))

    def deliver(self, row: Row) -> None:
        for state, estimate in self._unpacker.estimates(row).items():
            if not self.link.publish(self._topics[state], as_json(row.tick.label, estimate)):
                self.skip("too many messages wait for it")

    def close(self) -> None:
        super().close()
        self.link.close()
