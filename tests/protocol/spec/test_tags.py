import math
import sys

import pytest

from koopmesh.protocol import extras
from koopmesh.protocol.errors import InputError, SpecError
from koopmesh.protocol.external.endpoint import Endpoint
from koopmesh.protocol.external.opcua_server import ServerSettings
from koopmesh.protocol.external.secrets import refuse_credentials, secret
from koopmesh.protocol.net.address import Address
from koopmesh.protocol.spec.spec_file import load_tags, parse_spec

PLANT = {"subsystems": {"tank": {"states": ["h"], "sensors": ["LI"], "inputs": ["u"]}}}


def test_a_mapping_survives_being_stored_in_a_model():
    live = {"wait": "500 ms", "max_age": {"u": math.inf, "LI": "2 min"}}
    spec = parse_spec(
        {**PLANT, "live": live, "opcua": {"node": "ns=3;s=A.{column}.PV", "nodes": {"u": "i=7"}}}
    )
    tags = parse_spec(spec.document).tags
    assert (tags.live.wait, tags.live.max_age) == (0.5, {"u": math.inf, "LI": 120})
    assert [tags.opcua.node_of(column) for column in ("LI", "u")] == ["ns=3;s=A.LI.PV", "i=7"]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"opcua": {"nodes": {"LI1": "i=1"}}}, "opcua.nodes: unknown key 'LI1'. Did you mean 'LI'"),
        ({"opcua": {"write": {"LI": "i=1"}}}, "opcua.write: unknown key 'LI'"),
        ({"mqtt": {"topic": "plant/all"}}, "same for every column"),
        ({"mqtt": {"password": "s3cret"}}, "holds no address and no credentials"),
        ({"live": {"max_age": -1}}, "not a duration"),
    ],
)
def test_a_faulty_mapping_is_refused(tables, words):
    with pytest.raises(SpecError, match=words) as caught:
        parse_spec({**PLANT, **tables})
    assert "s3cret" not in str(caught.value)


def test_a_file_of_tags_needs_no_subsystems_but_does_need_a_mapping(tmp_path):
    file = tmp_path / "tags.toml"
    file.write_text('[mqtt]\ntopics = { LI = "a/b" }')
    assert load_tags(file, parse_spec(PLANT)).mqtt.topic_of("LI") == "a/b"
    file.write_text('name = "tank"')
    with pytest.raises(SpecError, match="no tag mapping"):
        load_tags(file, parse_spec(PLANT))


@pytest.mark.parametrize(
    "url",
    [
        *("mqtt://me:s3cret@host", "opc.tcp://me:s3/cr#et@host:4840/a", "mqtt://me:s3cret"),
        *("opc.tcp://host/?password=s3cret", "opc.tcp://host/?x=s3cret", "s3cret://host"),
    ],
)
def test_no_error_repeats_a_url(url):
    with pytest.raises(InputError) as caught:
        Endpoint.parse(url, "--source")
    assert "s3" not in str(caught.value)


def test_ordinary_arguments_are_not_taken_for_credentials():
    refuse_credentials(["data@2024.csv", "--source=opc.tcp://[::1]:4840/UA/Server"])
    assert str(Endpoint.parse("MQTTS://broker/", "--source")) == "mqtts://broker:8883"


def test_a_secret_put_where_its_path_belongs_is_not_repeated(monkeypatch):
    monkeypatch.setenv("KOOPMESH_HTTP_TOKEN_FILE", "s3cret")
    with pytest.raises(InputError, match="KOOPMESH_HTTP_TOKEN_FILE") as caught:
        secret("KOOPMESH_HTTP_TOKEN")
    assert "s3cret" not in str(caught.value)


def test_off_loopback_passwords_and_servers_need_protection(monkeypatch):
    """Both checks come before any socket is made."""
    remote = Endpoint("mqtt", Address("broker.invalid", 1883))
    with pytest.raises(InputError, match="unprotected"):
        remote.check_plain_password("Write mqtts://")
    monkeypatch.setenv("KOOPMESH_ALLOW_PLAIN_PASSWORD", "1")
    remote.check_plain_password("Write mqtts://")
    with pytest.raises(InputError, match="KOOPMESH_SERVE_CERTIFICATE"):
        ServerSettings(Address("0.0.0.0", 4840))


def test_a_missing_extra_gives_a_command_with_the_projects_path(monkeypatch, pytestconfig):
    monkeypatch.setitem(sys.modules, "paho", None)
    with pytest.raises(InputError, match="pip install") as caught:
        extras.require("mqtt", "This")
    assert f"{pytestconfig.rootpath.resolve()}[mqtt]" in str(caught.value)
