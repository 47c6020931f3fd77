"""Run generated deployments in network namespaces, put them through faults, and judge what they write.

As root, in the folder benchmarks: python -m chaos [--short] [--seed N] [--work DIR] [PART ...]
"""

import argparse
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from .equality import measure_equality
from .faults import draw, measure_faults
from .memory import UNITS, measure_memory
from .network import unavailable
from .plants import identified

AGENTS = [f"agent-reactor{i}" for i in range(1, 5)]
SHORT_FAULTS = [
    ("kill", "agent-reactor2", 0.0),
    ("partition", "coordinator", 4.5),
    ("freeze", "plant", 4.5),
    ("loss", "agent-reactor3", 1.5),
    ("delay", "agent-reactor1", 1.0),
]


def equality(models: Path, work: Path, short: bool, seed: int):
    model = identified(models, "cstr" if short else "soil")
    return measure_equality(work, model, model.with_name("test.csv"), 200 if short else None)


def faults(models: Path, work: Path, short: bool, seed: int):
    chosen, period = (SHORT_FAULTS, 0.02) if short else (draw(50, seed, AGENTS), 0.04)
    return measure_faults(work, identified(models, "cstr"), chosen, seed, period)


def memory(models: Path, work: Path, short: bool, seed: int):
    samples, period, deadline = (2_500, 0.002, 5) if short else (500_000, 0.001, 1)
    return measure_memory(work, identified(models, "chain", UNITS), samples, period, deadline)


PARTS = {part.__name__: part for part in (equality, faults, memory)}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m chaos", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    parser.add_argument("--short", action="store_true", help="the form that the tests run")
    parser.add_argument("--seed", type=int, default=0, help="of the faults and of the reactors' noise")
    parser.add_argument(
        "--work", type=Path, help="keep the models, runs and logs here; its models are reused"
    )
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if reason := unavailable():
        print(f"Skipped: {reason}.")
        return 77
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    failures = []
    with ExitStack() as cleanup:
        models = (options.work or Path(cleanup.enter_context(TemporaryDirectory()))).resolve()
        models.mkdir(parents=True, exist_ok=True)
        for name in options.parts or PARTS:
            work = Path(mkdtemp(prefix=f"{name}-", dir=models))
            result = PARTS[name](models, work, options.short, options.seed)
            print(f"{name}: {result}", flush=True)
            failures += result.failures()
    print("\n".join(f"FAILED: {failure}" for failure in failures) or "Every criterion is met.")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
