import pytest

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.net.address import Address


@pytest.mark.parametrize(
    ("text", "expected"),
    [("node-1", ("node-1", 7)), ("10.0.0.1:80", ("10.0.0.1", 80)), ("tcp://[::1]:9", ("::1", 9))],
)
def test_addresses_are_read(text, expected):
    assert Address.parse(text, 7) == expected == Address.parse(str(Address(*expected)))


@pytest.mark.parametrize("text", ["", "a:b", "a:70000", "ipc:///tmp/x", "eth0;a:1", "*:1", "::1"])
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="not an address"):
        Address.parse(text)
