"""The simulated plants with their models, and the command that runs them."""

import json
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from koopmesh.plant.simulators import make_simulator, write_datasets
from koopmesh.protocol.model.model_file import load_model
from koopmesh.protocol.table import Table

COMMAND = (sys.executable, "-P", "-m", "koopmesh.launch")


def koopmesh(*arguments) -> str:
    run = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"koopmesh {arguments[0]} failed:\n{run.stderr}")
    return run.stdout


def read_summary(run: Path) -> dict:
    return json.loads((run / "summary.json").read_text())


@dataclass
class Plant:
    """A simulator's data and model in a folder, laid out as `koopmesh demo` does, and made on first use."""

    work: Path
    kind: str
    units: int | None = None
    identification: str = ""
    """Lines for the spec's [identification] table."""

    @property
    def folder(self) -> Path:
        return self.work / f"{self.kind}{self.units or ''}"

    @cached_property
    def simulator(self):
        return make_simulator(self.kind, units=self.units)

    @cached_property
    def test(self) -> Table:
        return self.simulator.datasets().test

    @cached_property
    def model_folder(self) -> Path:
        data, model = self.folder / "data", self.folder / "model"
        if not (model / "manifest.json").exists():
            write_datasets(self.simulator, data)
            with (data / "plant.toml").open("a") as spec:
                spec.write(f"\n[identification]\n{self.identification}\n")
            koopmesh("identify", data / "plant.toml", data / "train.csv", "--out", model, "--in-process")
        return model

    @cached_property
    def model(self):
        return load_model(self.model_folder)

    def scaled_rmse(self, estimates, rows: slice = slice(None), states=slice(None)) -> float:
        errors = (estimates - self.test.select(self.model.spec.states)[: len(estimates)])[rows]
        return float(np.sqrt(np.mean((errors / self.model.state_span)[:, states] ** 2)))


def chain(work: Path, units: int) -> Plant:
    """At fixed settings, so that its agents are alike at every size."""
    return Plant(work, "chain", units, "tune = false\nassess = false")
