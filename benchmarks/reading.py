"""CPU time and peak memory of reading history files, at two sizes a factor of ten apart.

python benchmarks/reading.py [--rows 1000000] [FORMAT ...]
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from koopmesh.plant.history import read_history

TAGS = [f"tag{i}" for i in range(10)]
FORMATS = ("csv", "european", "long", "parquet", "wide")
"""european: semicolons, decimal commas, day-first dates and status text. wide: 2,000 columns."""


def write(kind: str, lines: int, path: Path) -> int:
    """Write a file and return its number of samples. A wide file has a hundredth of the lines."""
    samples = lines // {"long": len(TAGS), "wide": 100}.get(kind, 1)
    names = [f"tag{i}" for i in range(2000 if kind == "wide" else len(TAGS))]
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(300, 10, (samples, len(names))).round(4), columns=names
    )
    frame.insert(0, "time", pd.date_range("2020-01-01", periods=samples, freq="min", unit="s"))
    if kind == "parquet":
        frame.to_parquet(path)
    elif kind == "european":
        frame.loc[500::1000, TAGS] = np.nan
        frame.to_csv(
            path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", na_rep="Bad Input", index=False
        )
    else:
        pyarrow.csv.write_csv(pa.Table.from_pandas(frame.melt("time") if kind == "long" else frame), path)
    return samples


def measure(path: Path, samples: int) -> tuple[float, float]:
    """CPU seconds, and the megabytes by which reading raises the peak resident size."""
    peak, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    table = read_history([path], TAGS)
    seconds = time.process_time() - start
    if (
        table.values.shape != (samples, len(TAGS))
        or table.period != 60
        or abs(np.nanmean(table.values) - 300) > 1
    ):
        raise RuntimeError(f"{path} was misread")
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    return seconds, growth / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("--rows", type=int, default=1_000_000, help="lines of the larger file")
    arguments = parser.parse_args()
    if unknown := set(arguments.formats) - set(FORMATS):
        parser.error(f"unknown format {unknown.pop()!r}; choose from {', '.join(FORMATS)}")
    print(f"{'format':10}{'samples':>10}{'file MB':>9}{'CPU s':>8}{'peak MB':>9}")
    # A fresh process for each task keeps one's peak memory out of the next one's.
    with (
        TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "history")
        for kind in arguments.formats or FORMATS:
            for lines in (arguments.rows // 10, arguments.rows):
                samples = pool.submit(write, kind, lines, path).result()
                seconds, megabytes = pool.submit(measure, path, samples).result()
                size = path.stat().st_size / 2**20
                print(f"{kind:10}{samples:>10,}{size:>9.0f}{seconds:>8.2f}{megabytes:>9.0f}", flush=True)


if __name__ == "__main__":
    main()
