import pytest

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.net.address import Address
from koopmesh.protocol.net.keys import ALLOW_LIST, load_keys, make_keys
from koopmesh.protocol.net.transport import NetworkSettings

SERVICES = {"plant": ["plant"], "pair": ["agent a", "agent b"]}


def test_keys_are_private_distinct_and_kept(tmp_path):
    make_keys(tmp_path, SERVICES)
    first = load_keys(tmp_path / "pair.key", tmp_path / ALLOW_LIST)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    assert first.public("agent a") == first.public("agent b") != first.public("plant")
    assert first.secret not in (tmp_path / ALLOW_LIST).read_bytes()
    assert first.secret.decode() not in repr(first)
    make_keys(tmp_path, {"pair": SERVICES["pair"]})
    second = load_keys(tmp_path / "pair.key", tmp_path / ALLOW_LIST)
    assert (second.secret, set(second.allowed)) == (first.secret, {"agent a", "agent b"})


def test_the_wrong_files_are_named(tmp_path):
    make_keys(tmp_path, SERVICES)
    key, allowed = tmp_path / "pair.key", tmp_path / ALLOW_LIST
    with pytest.raises(InputError, match="not the key listed for 'plant'"):
        load_keys(key, allowed).check_holder("plant")
    with pytest.raises(InputError, match=r"pair\.key: this is not an allow-list"):
        load_keys(key, key)
    with pytest.raises(InputError, match=r"allowed\.json: this is not a secret key"):
        load_keys(allowed, allowed)
    with pytest.raises(InputError, match="cannot read"):
        load_keys(tmp_path / "none.key", allowed)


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


def test_plain_text_is_for_loopback_unless_asked_for():
    local = Address("127.0.0.1", 1)
    for host in ("127.0.0.1", "127.3.2.1", "::1", "localhost"):
        NetworkSettings(local).check(Address(host))
    for host in ("0.0.0.0", "::", "192.0.2.1", "localhost.example", "127.0.0.1.example"):
        with pytest.raises(InputError, match="--insecure"):
            NetworkSettings(local).check(Address(host))
        NetworkSettings(local, insecure=True).check(Address(host))
