import sys

import pytest

from koopmesh.protocol import extras
from koopmesh.protocol.errors import InputError


def test_a_missing_extra_gives_a_command_with_the_projects_path(monkeypatch, pytestconfig):
    monkeypatch.setitem(sys.modules, "paho", None)
    with pytest.raises(InputError, match="pip install") as caught:
        extras.require("mqtt", "This")
    assert f"{pytestconfig.rootpath.resolve()}[mqtt]" in str(caught.value)
