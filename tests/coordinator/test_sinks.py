import threading
from contextlib import closing

import numpy as np
import pytest
from asyncua import ua

from koopmesh.coordinator.merger import Row
from koopmesh.coordinator.sinks.mqtt import MqttSink
from koopmesh.coordinator.sinks.opcua import NodeWriter
from koopmesh.coordinator.sinks.readings import ReadingsFile
from koopmesh.coordinator.sinks.relay import Relay
from koopmesh.protocol.errors import InputError
from koopmesh.protocol.external.endpoint import Endpoint
from koopmesh.protocol.messages import Result, Tick
from support.assessed import assessed_model
from support.field import PlantServer
from support.processes import free_port, until

TANK = {"subsystems": {"tank": {"states": ["h"], "sensors": ["h"]}}}


def row(number, value):
    result = None if value is None else Result(number, number - 1, np.array([value, 0.5]), (), False, 1)
    return Row(Tick(number, number - 1, str(number), np.array([0.25]), np.zeros(0)), [result])


def writer(url, node):
    return NodeWriter(
        assessed_model({**TANK, "opcua": {"write": {"h": node}}}), Endpoint.parse(url, "--publish")
    )


def test_a_stuck_destination_loses_the_oldest_rows_and_holds_up_nothing(caplog):
    class Stuck(Relay):
        def deliver(self, row):
            free.wait()
            delivered.append(row.tick.number)

    free, delivered = threading.Event(), []
    with closing(Stuck("the sink")) as relay:
        for number in range(5000):
            relay.row(row(number, 1.0))
        free.set()
    assert delivered[-1000:] == list(range(4000, 5000)) and len(delivered) < 1100
    assert len(caplog.messages) == 1


def test_estimates_never_go_where_readings_come_from():
    place = f"127.0.0.1:{free_port()}"
    with pytest.raises(InputError, match="where readings come from"):
        MqttSink(
            assessed_model({**TANK, "mqtt": {"publish": "plant/{column}"}}),
            Endpoint.parse(f"mqtt://{place}", ""),
        )
    with pytest.raises(InputError, match="a node that is read"):
        writer(f"opc.tcp://{place}", "ns=2;s=h")


def test_a_plants_node_gets_a_status_if_it_takes_one_and_else_the_bare_value(monkeypatch):
    with PlantServer(["Locked"], writable=["Level"]) as server:
        for node, words in (("Locked", "cannot be written"), ("Nowhere", "is not there")):
            with (
                closing(writer(server.url, f"ns=2;s={node}")) as sink,
                pytest.raises(InputError, match=words),
            ):
                sink.link.verify()
        with closing(writer(server.url, "ns=2;s=Level")) as sink:
            sink.row(row(0, None))
            until(lambda: server.read("Level").StatusCode.name == "BadNoData")
            write = server.attributes.write

            async def only_values(request, *arguments, **options):
                if any(item.Value.SourceTimestamp for item in request.NodesToWrite):
                    return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)]
                return await write(request, *arguments, **options)

            monkeypatch.setattr(server.attributes, "write", only_values)
            sink.row(row(1, 2.5))
            until(lambda: server.read("Level").Value.Value == 2.5)
            sink.row(row(2, None))
        assert server.read("Level").Value.Value == 2.5


def test_a_recording_is_appended_to_and_another_file_is_left_alone(tmp_path):
    file, model = tmp_path / "new" / "samples.csv", assessed_model(TANK)
    for number in range(2):
        with closing(ReadingsFile(model, file)) as sink:
            sink.row(row(number, 1.0))
    assert file.read_text() == "time,h\n0,0.25\n1,0.25\n"
    file.write_text("time,other\n")
    with pytest.raises(InputError, match="other columns"):
        ReadingsFile(model, file)
