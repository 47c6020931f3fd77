import pytest

from koopmesh.plant.history import read_history
from koopmesh.protocol.spec.data_options import parse_data_options
from koopmesh.protocol.spec.section import Section


@pytest.fixture
def read(tmp_path):
    """Write each text or bytes as a file and read them. Other keywords are keys of the [data] table."""

    def read(*contents, columns=("a", "b"), optional=(), period=None, inputs=(), **data):
        paths = [tmp_path / f"file{i}.csv" for i in range(1, len(contents) + 1)]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        options = parse_data_options(Section({"data": data}, "spec"))
        return read_history(paths, columns, optional=optional, options=options, period=period, inputs=inputs)

    return read
