"""A chain of 1,000 subsystems in one process, beside a chain of 100: identified, checked and estimated."""

import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np

from koopmesh.launch.runners.in_process import identify_in_process
from koopmesh.plant.simulators import make_simulator
from koopmesh.protocol.spec.spec_file import parse_spec

from .figures import Figure
from .watch import peak_megabytes
from .windows import replay

SAMPLES = 100
UNTUNED = {"tune": False, "assess": False}


def whole_job(units: int) -> dict[str, float]:
    """Memory is the growth of the peak, the history included, over that of the loaded libraries."""
    libraries = peak_megabytes(os.getpid())
    simulator = make_simulator("chain", units=units)
    train, _, test = simulator.datasets()
    began = perf_counter()
    spec = parse_spec({**simulator.document, "identification": UNTUNED})
    model = identify_in_process(spec, train)
    identified = perf_counter()
    found = replay(model, test.select(spec.online)[:SAMPLES])
    ended = perf_counter()
    errors = (found.estimates - test.select(spec.states)[:SAMPLES]) / model.state_span
    return {
        "seconds": ended - began,
        "identify_s": identified - began,
        "estimate_s": ended - identified,
        "megabytes": peak_megabytes(os.getpid()) - libraries,
        "spectral_radius": model.spectral_radius,
        "overlap": model.overlap,
        "rmse_scaled": float(np.sqrt(np.mean(errors**2))),
    }


def measure(work: Path, short: bool) -> Iterator[Figure]:
    sizes, rounds, repeats = ((3, 6), 1, 1) if short else ((100, 1000), 3, 5)
    # A shared host's speed drifts, so the sizes take turns, and the short job is repeated.
    order = [*[sizes[0]] * repeats, sizes[1]] * rounds
    # A fresh process each keeps their peaks apart.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = list(pool.map(whole_job, order))
    small, large = (
        {key: median(job[key] for job in runs) for key in runs[0]}
        | {"runs_s": [job["seconds"] for job in runs]}
        for runs in ([job for job, units in zip(jobs, order, strict=True) if units == size] for size in sizes)
    )
    if not all(job["spectral_radius"] < 1 and job["rmse_scaled"] < 0.05 for job in jobs):
        raise RuntimeError(f"a chain was not estimated: {jobs}")
    name, details = f"Chain of {sizes[1]:,} in one process", dict(zip(sizes, (small, large), strict=True))
    yield Figure(f"{name}, time: of {sizes[0]}", "s", large["seconds"], small["seconds"], None, 12, details)
    yield Figure(f"{name}, memory: of {sizes[0]}", "MB", large["megabytes"], small["megabytes"], at_most=12)
