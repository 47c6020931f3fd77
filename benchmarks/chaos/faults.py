"""Seeded faults, one after another, in one paced run of the four reactors. `verdict` judges the rows."""

import signal
import time
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from random import Random

import numpy as np

from koopmesh.coordinator.scores.traces import hidden_states
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.model.model_file import load_model

from .engine import Deployment
from .plants import koopmesh, read_rows, rows_written
from .verdict import SETTLING, WINDOW, Fault, Verdict, judge

LOSS_PERCENT, DELAY_MS = 5, 20
SECONDS = {"kill": 0.0, "freeze": 5.0, "partition": 10.0, "loss": 5.0, "delay": 3.0}
"""A freeze and a partition outlast the time after which a silent link is closed."""
Planned = tuple[str, str, float]
"""A fault's kind, its service and its seconds."""

_CALM_ROWS = SETTLING + WINDOW
_LAG_SECONDS = 0.5
"""A bound on how far the count of written rows trails the plant in a calm run."""


def draw(count: int, seed: int, agents: Sequence[str]) -> list[Planned]:
    """Every 20 faults hit the coordinator, the plant and two agents with each kind."""
    random, faults = Random(seed), []
    while len(faults) < count:
        round_ = [
            (kind, s, SECONDS[kind])
            for kind in SECONDS
            for s in ("coordinator", "plant", *random.sample(agents, 2))
        ]
        faults += random.sample(round_, len(round_))
    return faults[:count]


def measure_faults(work: Path, model: Path, faults: Sequence[Planned], seed: int, period: float) -> Verdict:
    out, job = work / "faults" / "run", [model, "--source=cstr", f"--seed={seed}"]
    koopmesh("deploy", *job, f"--period={period}", "--out", out.parent)
    with Deployment(out.parent, work) as deployment:
        deployment.up()
        deployment.until(lambda: rows_written(out) > SETTLING)
        done = [_inflict(deployment, out, period, *fault) for fault in faults]
        restarts = sum(container.restarts for container in deployment.containers.values())
    # The coordinator has been killed with the rest, so only the rows that it reported are surely whole.
    rows = read_rows(out)[: done[-1].end]
    koopmesh("run", *job, "--lockstep", f"--samples={len(rows)}", "--out", work / "calm")
    loaded = load_model(model)
    states = list(loaded.spec.states)
    truth = np.array([s.values for s in islice(make_simulator("cstr", seed=seed).stream(states), len(rows))])
    calm = read_rows(work / "calm")
    errors = [(table[states].to_numpy() - truth) / loaded.state_span for table in (rows, calm)]
    return judge(done, restarts, rows, calm, *errors, hidden_states(loaded.spec))


def _inflict(
    deployment: Deployment, out: Path, period: float, kind: str, service: str, seconds: float
) -> Fault:
    """Cause the fault, end it, and wait until the rows have been calm for a while."""
    network, process = deployment.network, deployment.containers[service].process
    start, began, evidence = rows_written(out), time.monotonic(), ""
    if kind == "kill":
        process.kill()
        process.wait()
    elif kind == "freeze":
        process.send_signal(signal.SIGSTOP)
        deployment.wait(seconds)
        process.send_signal(signal.SIGCONT)
    elif kind == "delay":
        with network.delaying(service, DELAY_MS):
            trip = network.round_trip(service, "plant" if service != "plant" else "coordinator")
            deployment.wait(seconds)
        evidence = f"round trip {1000 * trip:.0f} ms"
        if trip < 1.5 * DELAY_MS / 1000:
            raise RuntimeError(f"the delay had no effect: {evidence}")
    else:
        with network.losing(service, LOSS_PERCENT if kind == "loss" else 100) as count:
            deployment.wait(seconds)
            evidence = f"{(dropped := count())} packets dropped"
        if not dropped:
            raise RuntimeError(f"the {kind} had no effect")
    # A replay waits while its plant is frozen.
    lasted = 0 if (kind, service) == ("freeze", "plant") else time.monotonic() - began
    healed = start + int(lasted / period)
    earliest = healed + int(_LAG_SECONDS / period) + _CALM_ROWS
    end = deployment.until(lambda: (rows := rows_written(out)) >= earliest and _calm(out, rows) and rows)
    return Fault(kind, service, start, healed, end, evidence)


def _calm(out: Path, rows: int) -> bool:
    lines = (out / "estimates.csv").read_bytes().split(b"\n")[1 : rows + 1][-_CALM_ROWS:]
    return not any(b"absent:" in line or b"degraded:" in line for line in lines)
