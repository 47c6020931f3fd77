"""The role commands, started one by one as a deployment would."""

import time
from contextlib import ExitStack

import numpy as np
import pytest
import zmq

from koopmesh.protocol.model.model_file import load_model
from koopmesh.protocol.net.keys import ALLOW_LIST, load_keys, make_keys
from koopmesh.protocol.wire.messages import agent_role
from support.processes import (
    Estimates,
    after_rows,
    free_port,
    koopmesh,
    read_status,
    read_summary,
    until,
)
from support.relay import Relay
from support.site import Site


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def site(stack, tanks, tmp_path):
    return Site(stack, tmp_path, ["--model", tanks.model])


def test_roles_start_in_any_order_and_a_late_or_restarted_agent_loses_nothing(site, tanks, calm):
    site.lock()
    koopmesh("health", env=site.environment("s0"), code=1)
    jobs = [site.start("s0"), site.start("plant", "--source", tanks.test_file, "--lockstep")]
    until((site.folder / "s0.alive").exists)
    koopmesh("health", env=site.environment("s0"))
    jobs += [site.start("coordinator"), site.start("s2")]
    until(lambda: site.ask()["state"] == "linking")
    time.sleep(2)
    assert site.ask()["agents"]["s1"]["state"] == "waiting"
    jobs[0].process.kill()
    jobs[0] = site.start("s0")
    until(lambda: site.ask()["agents"]["s0"]["pid"] == jobs[0].process.pid)
    jobs.append(site.start("s1"))
    assert [job.wait() for job in jobs] == [0] * 5
    Estimates(site.out).assert_equals(calm)


def test_roles_identify_with_keys(stack, tanks, tmp_path):
    site = Site(stack, tmp_path, ["--spec", tanks.spec])
    site.lock()
    jobs = [
        *map(site.start, tanks.names),
        site.start("plant", "--source", tanks.train_file),
        site.start("coordinator"),
    ]
    assert [job.wait() for job in jobs] == [0] * 5
    apart, together = (load_model(folder).subsystems["s1"].dynamics for folder in (site.out, tanks.model))
    np.testing.assert_allclose(apart.transition["s0"], together.transition["s0"], atol=1e-10)


def test_bad_input_at_one_role_reaches_the_coordinator(stack, tanks, tmp_path):
    site = Site(stack, tmp_path, ["--spec", tanks.spec])
    coordinator = site.start("coordinator")
    site.ask()
    plant = site.start("plant", "--source", tmp_path / "missing.csv")
    assert (plant.wait(), coordinator.wait()) == (2, 2)
    assert "missing.csv" in coordinator.output()[1]
    assert not site.out.exists()


def test_an_agent_with_other_options_is_named_and_never_joins(site, tanks):
    coordinator = site.start("coordinator", "--patience=1")
    site.start("s0", "--horizon=7")
    until(lambda: "another model" in coordinator.output()[1])
    site.start("plant", "--source", tanks.test_file, "--lockstep")
    assert coordinator.wait() == 1
    assert "agent s0, agent s1, agent s2 did not join" in coordinator.output()[1]


def test_a_silent_link_to_the_coordinator_is_renewed_and_loses_nothing(site, stack, tanks, calm):
    relay = stack.enter_context(Relay(site.port))
    jobs = [site.start("coordinator"), site.start("s0"), site.start("s2")]
    jobs.append(site.start("s1", "--coordinator", f"127.0.0.1:{relay.port}"))
    jobs.append(site.start("plant", "--source", tanks.test_file, "--period=0.01", "--deadline=0.5"))
    after_rows(site.out, 5)
    relay.silent = True
    time.sleep(1)
    relay.silent = False
    assert [job.wait() for job in jobs] == [0] * 5
    Estimates(site.out).assert_equals(calm)


def test_a_silent_link_between_agents_is_renewed_and_is_encrypted(site, stack, tanks, calm):
    site.lock()
    port = free_port()
    relay = stack.enter_context(Relay(port))
    jobs = [site.start("coordinator"), site.start("s0"), site.start("s2")]
    jobs.append(site.start("s1", "--bind", f"127.0.0.1:{port}", "--advertise", f"localhost:{relay.port}"))
    jobs.append(site.start("plant", "--source", tanks.test_file, "--period=0.02"))
    after_rows(site.out, 5)
    relay.silent = True
    until(lambda: read_status(site.out)["agents"]["s2"]["state"] == "degraded")
    relay.silent = False
    assert [job.wait() for job in jobs] == [0] * 5
    estimates = Estimates(site.out)
    assert estimates.labels == calm.labels
    assert estimates.flagged("degraded:s1").sum() > 50
    assert np.isfinite(estimates.values).all()
    np.testing.assert_allclose(estimates.values[-10:], calm.values[-10:], atol=1e-4)
    assert len(relay.carried) > 10_000
    assert b"agent s1" not in relay.carried


def test_only_listed_keys_get_in_and_a_new_coordinator_begins_a_new_run(site, tanks, calm):
    site.lock()
    coordinator, *agents = map(site.start, ("coordinator", *tanks.names))
    plant = site.start("plant", "--source", tanks.test_file, "--period=0.05")
    status = after_rows(site.out, 1)

    make_keys(site.folder / "strangers", {"stranger": ["stranger"]})
    unlisted = site.folder / "strangers" / "stranger.key"
    refused = koopmesh("status", "--key", unlisted, "--timeout=1", env=site.environment("operator"), code=1)
    assert "allow-list" in refused.stderr
    with zmq.Context() as context, ExitStack() as sockets:
        listeners = []
        for key in (site.keys / "operator.key", unlisted, None):
            listener = sockets.enter_context(context.socket(zmq.SUB))
            listener.linger = 0
            if key:
                keys = load_keys(key, site.keys / ALLOW_LIST)
                listener.curve_secretkey, listener.curve_publickey = (
                    keys.secret,
                    zmq.curve_public(keys.secret),
                )
                listener.curve_serverkey = keys.public(agent_role("s1"))
            listener.subscribe(b"")
            listener.connect(f"tcp://{status['agents']['s1']['address']}")
            listeners.append(listener)
        after_rows(site.out, 20)
        assert [bool(listener.poll(0)) for listener in listeners] == [True, False, False]

    coordinator.process.terminate()
    assert coordinator.wait() == 143
    first = Estimates(site.out)
    (site.out / ".checkpoints" / "coordinator.json").write_text("{")
    coordinator = site.start("coordinator")
    until(lambda: read_status(site.out)["run"] != status["run"])
    after_rows(site.out, 5)
    coordinator.process.terminate()
    assert coordinator.wait() == 143
    assert "the checkpoint is damaged" in coordinator.output()[1]
    assert Estimates(site.out / "earlier-1").labels == first.labels
    assert Estimates(site.out).labels[:5] == calm.labels[:5]
    assert read_summary(site.out)["complete"] is False
    assert [job.process.poll() for job in (plant, *agents)] == [None] * 4


def test_plain_text_off_loopback_is_refused_before_anything_listens(tanks, tmp_path):
    job = koopmesh("coordinator", "--model", tanks.model, "--out", tmp_path, "--bind", "0.0.0.0", code=2)
    assert "--insecure" in job.stderr
