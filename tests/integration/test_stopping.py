"""However a run is ended, no process is left and the rows so far are kept."""

import os
import signal

import pytest

from support.processes import Estimates, Job, after_rows, read_status, read_summary, until
from support.tanks import make_tanks


@pytest.fixture(scope="module")
def long_file(tmp_path_factory):
    return make_tanks(tmp_path_factory.mktemp("long"), 3, test_rows=60_000).test_file


def ctrl_c(job, status):
    os.killpg(job.process.pid, signal.SIGINT)


def terminate(job, status):
    job.process.terminate()


def kill_launcher(job, status):
    job.process.kill()


def kill_agent(job, status):
    os.kill(status["agents"]["s1"]["pid"], signal.SIGKILL)


def freeze_agent(job, status):
    os.kill(status["agents"]["s1"]["pid"], signal.SIGSTOP)


@pytest.mark.parametrize(
    ("end", "code", "words"),
    [
        (ctrl_c, 130, ""),
        (terminate, 143, ""),
        (kill_launcher, -9, ""),
        (kill_agent, 1, "agent s1 was ended by signal 9"),
        (freeze_agent, 1, "no word from agent s1"),
    ],
)
def test_a_replay_that_is_cut_short(tanks, long_file, tmp_path, end, code, words):
    patience = ["--patience=6"] if end is freeze_agent else []
    with Job("estimate", tanks.model, long_file, "--out", tmp_path, *patience) as job:
        status = after_rows(tmp_path, 1)
        assert len(job.survivors()) == 6
        assert {agent["state"] for agent in status["agents"].values()} == {"running"}
        end(job, status)
        assert job.wait() == code
        assert end is kill_launcher or job.survivors() == []
        until(lambda: not job.survivors())
    labels = Estimates(tmp_path).labels
    assert status["samples"] <= len(labels) < 60_000
    assert labels == [str(row) for row in range(len(labels))]
    assert read_status(tmp_path)["state"] == ("failed" if end is freeze_agent else "stopped")
    assert words in job.stderr
    assert job.stderr.count("\n") == bool(words)
    if end is not freeze_agent:
        summary = read_summary(tmp_path)
        assert (summary["samples"], summary["complete"]) == (len(labels), False)


def test_ctrl_c_while_starting_leaves_nothing(tanks, tmp_path):
    with Job("identify", tanks.spec, tanks.train_file, "--out", tmp_path / "model") as job:
        until(lambda: len(job.survivors()) > 2)
        ctrl_c(job, None)
        assert (job.wait(), job.survivors()) == (130, [])
    assert (job.stderr, list(tmp_path.iterdir())) == ("", [])
