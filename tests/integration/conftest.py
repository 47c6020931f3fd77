import pytest

from support.processes import Estimates, koopmesh
from support.tanks import make_tanks


@pytest.fixture(scope="session")
def tanks(tmp_path_factory):
    """Three tanks and their model."""
    tanks = make_tanks(tmp_path_factory.mktemp("tanks"), 3)
    koopmesh("identify", tanks.spec, tanks.train_file, "--out", tanks.model, "--in-process")
    return tanks


@pytest.fixture(scope="session")
def calm(tanks):
    """Their estimates from one process, which no network can have touched."""
    koopmesh("estimate", tanks.model, tanks.test_file, "--out", tanks.folder / "calm", "--in-process")
    return Estimates(tanks.folder / "calm")
