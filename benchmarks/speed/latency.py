"""Each agent's step times and the highest rate held, as `koopmesh bench` finds them."""

import json
from collections.abc import Iterator
from pathlib import Path

from .figures import Figure
from .plants import Plant, koopmesh

_STEPS = {"step_us": "step", "step_us_missing": "step with missing readings"}


def measure(work: Path, short: bool) -> Iterator[Figure]:
    for plant in [Plant(work, "cstr"), Plant(work, "soil")][: 1 if short else None]:
        brief = ("--seconds", 0.1, "--deadline", 1) if short else ()
        found = json.loads(koopmesh("bench", plant.model_folder, "--json", *brief))
        for key, title in _STEPS.items():
            for percentile in ("p50", "p99", "max"):
                times = {name: agent[key][percentile] for name, agent in found["agents"].items()}
                name = f"{plant.kind}, slowest agent's {title}, {percentile}"
                yield Figure(name, "µs", max(times.values()), details=times)
        held = found["held"] or {"rate": 0.0}
        yield Figure(f"{plant.kind}, highest rate held", "1/s", held["rate"], details=held)
