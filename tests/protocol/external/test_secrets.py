import pytest

from koopmesh.protocol.errors import InputError
from koopmesh.protocol.external.secrets import secret


def test_a_secret_put_where_its_path_belongs_is_not_repeated(monkeypatch):
    monkeypatch.setenv("KOOPMESH_HTTP_TOKEN_FILE", "s3cret")
    with pytest.raises(InputError, match="KOOPMESH_HTTP_TOKEN_FILE") as caught:
        secret("KOOPMESH_HTTP_TOKEN")
    assert "s3cret" not in str(caught.value)
