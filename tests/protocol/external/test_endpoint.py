import pytest

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.external.endpoint import Endpoint
from koopmesh.protocol.external.opcua_server import ServerSettings
from koopmesh.protocol.external.secrets import refuse_credentials
from koopmesh.protocol.net.address import Address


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
    with pytest.raises(InputError, match="must not hold a user name"):
        refuse_credentials(["--source=opc.tcp://me@[::1]:4840/UA/Server"])
    assert str(Endpoint.parse("MQTTS://broker/", "--source")) == "mqtts://broker:8883"


def test_off_loopback_passwords_and_servers_need_protection(monkeypatch):
    """Both checks come before any socket is made."""
    remote = Endpoint("mqtt", Address("broker.invalid", 1883))
    with pytest.raises(InputError, match="unprotected"):
        remote.check_plain_password("Write mqtts://")
    monkeypatch.setenv("KOOPMESH_ALLOW_PLAIN_PASSWORD", "1")
    remote.check_plain_password("Write mqtts://")
    with pytest.raises(InputError, match="KOOPMESH_SERVE_CERTIFICATE"):
        ServerSettings(Address("0.0.0.0", 4840))
