"""A lockstep run on three hosts against the same run on one machine."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomli_w

from koopmesh.protocol.model.model_file import load_model

from .engine import Deployment
from .plants import koopmesh, numbers, read_rows

HOSTS = ("north", "middle", "south")
TOLERANCE = 1e-8


class Equality(NamedTuple):
    rows: int
    columns: int
    difference: float
    same_labels: bool

    def failures(self) -> list[str]:
        found = [] if self.same_labels else ["the two runs differ in their times or flags"]
        return found + ([] if self.difference <= TOLERANCE else [f"the runs differ by {self.difference:g}"])

    def __str__(self) -> str:
        return (
            f"{self.rows:,} rows of {self.columns} numbers. The largest difference between hosts is "
            f"{self.difference:g}, and the limit is {TOLERANCE:g}."
        )


def write_hosts(path: Path, subsystems: list[str]) -> Path:
    """Deal the subsystems out in turn, so that neighbours are on different hosts."""
    hosts = {host: subsystems[i :: len(HOSTS)] for i, host in enumerate(HOSTS)}
    path.write_text(tomli_w.dumps({"coordinator": HOSTS[0], "plant": HOSTS[1], "hosts": hosts}))
    return path


def measure_equality(work: Path, model: Path, source: Path, samples: int | None) -> Equality:
    job = [model, "--source", source, "--lockstep", *([f"--samples={samples}"] if samples else [])]
    hosts = write_hosts(work / "hosts.toml", list(load_model(model).spec.subsystems))
    koopmesh("deploy", *job, "--hosts", hosts, "--out", work / "apart")
    with Deployment(work / "apart", work) as deployment:
        deployment.up()
        deployment.finish(900)
    koopmesh("run", *job, "--out", work / "local")
    apart, local = read_rows(work / "apart" / "hosts" / HOSTS[0] / "run"), read_rows(work / "local")
    same = apart[["time", "flags"]].equals(local[["time", "flags"]])
    difference = np.abs(numbers(apart) - numbers(local)).max() if len(apart) == len(local) else np.inf
    return Equality(*numbers(local).shape, float(difference), same)
