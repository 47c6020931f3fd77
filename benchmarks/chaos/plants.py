"""Identified plants, and what their runs write."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from .engine import KOOPMESH
from .network import run


def koopmesh(*arguments: object) -> str:
    return run(*KOOPMESH, *arguments)


def identified(work: Path, plant: str, *options: str) -> Path:
    """The model of a simulated plant. One that is in `work` already is used again."""
    data, model = work / plant, work / plant / "model"
    if not (model / "manifest.json").exists():
        koopmesh("simulate", plant, *options, "--out", data)
        koopmesh("identify", data / "plant.toml", data / "train.csv", "--out", model, "--in-process")
    return model


def read_rows(out: Path) -> pd.DataFrame:
    rows = pd.read_csv(out / "estimates.csv", dtype=str, keep_default_na=False)
    # pandas' own parser may be off in the last digit.
    columns = rows.columns.drop(["time", "flags"])
    return rows.assign(**{name: [float(cell or "nan") for cell in rows[name]] for name in columns})


def numbers(rows: pd.DataFrame) -> np.ndarray:
    return rows.drop(columns=["time", "flags"]).to_numpy()


def rows_written(out: Path) -> int:
    with suppress(FileNotFoundError):
        return json.loads((out / "status.json").read_text()).get("samples", 0)
    return 0
