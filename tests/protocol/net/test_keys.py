import pytest

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.net.keys import ALLOW_LIST, load_keys, make_keys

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
