"""The demos from start to finish, and their agents' peak memory."""

import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic

from .figures import Figure
from .plants import read_summary
from .watch import children, peak_megabytes, running

DEMOS = {
    "cstr": ("cstr", 15),
    "soil": ("soil", 90),
    "irregular": ("soil --irrigation irregular", 90),
    "soil-seed1": ("soil --seed 1", 90),
    "irregular-seed1": ("soil --seed 1 --irrigation irregular", 90),
}
"""By folder: the arguments, and the seconds allowed."""


def measure(work: Path, short: bool) -> Iterator[Figure]:
    for folder, (arguments, limit) in list(DEMOS.items())[: 1 if short else None]:
        began, identifying = monotonic(), 0.0
        with running("demo", *arguments.split(), "--out", work / folder) as demo:
            while demo.poll() is None:
                agents = [pid for pid, line in children(demo.pid) if " agent " in line and " --spec=" in line]
                identifying = max([identifying, *map(peak_megabytes, agents)])
                with suppress(subprocess.TimeoutExpired):
                    demo.wait(0.2)
        seconds = monotonic() - began
        if demo.returncode:
            raise RuntimeError(f"koopmesh demo {arguments} failed")
        summary = read_summary(work / folder)
        estimating = max(agent["peak_rss_mb"] for agent in summary["agents"].values())
        yield Figure(
            f"demo {arguments}", "s", seconds, at_most=limit, details={"rmse": summary["rmse_scaled"]}
        )
        yield Figure("  largest agent, identifying", "MB", identifying, at_most=100)
        yield Figure("  largest agent, estimating", "MB", estimating, at_most=80)
