"""Generated Compose files, run on hosts that are network namespaces: the chaos benchmark's short form."""

import subprocess

import numpy as np
import pytest

from chaos.__main__ import PARTS
from chaos.engine import Deployment
from chaos.equality import write_hosts
from chaos.network import unavailable
from koopmesh.protocol.model.model_file import load_model
from support.processes import koopmesh


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    if reason := unavailable():
        pytest.skip(reason)
    return tmp_path_factory.mktemp("models")


@pytest.mark.parametrize("part", PARTS)
def test_the_short_chaos_benchmark(models, tmp_path, part):
    result = PARTS[part](models, tmp_path, short=True, seed=0)
    print(result)
    assert result.failures() == []


def test_three_hosts_identify_the_same_model_and_pass_their_health_checks(models, tanks, tmp_path):
    hosts, out = write_hosts(tmp_path / "hosts.toml", tanks.names), tmp_path / "out"
    koopmesh("deploy", tanks.spec, "--source", tanks.train_file, "--hosts", hosts, "--out", out)
    with Deployment(out, tmp_path) as deployment:
        containers = dict(deployment.containers)
        late, coordinator = containers.pop("agent-s2"), containers["coordinator"]
        for container in containers.values():
            container.start()
        deployment.until(coordinator.healthy)
        assert not late.healthy()
        status = subprocess.run(coordinator.command("koopmesh", "status"), capture_output=True, text=True)
        assert ["s2", "waiting"] in [line.split()[:2] for line in status.stdout.splitlines()]
        late.start()
        deployment.finish()
    apart, together = (
        load_model(m).subsystems["s1"].dynamics for m in (out / "hosts/north/model", tanks.model)
    )
    np.testing.assert_allclose(apart.transition["s0"], together.transition["s0"], atol=1e-10)
