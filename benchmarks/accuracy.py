"""Accuracy and band coverage of the default method on the simulated plants, over several seeds.

python -m benchmarks.accuracy [CASE ...] [--seeds N]
"""

import copy
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import click
import numpy as np

import koopmesh
from koopmesh.plant.simulators import make_simulator

CASES: dict[str, tuple[str, dict[str, str], bool, int]] = {
    # The simulator, its options, whether the spec loses its lifts and horizon, and the default seeds.
    "reactors-rate": ("cstr", {"noise": "rate"}, False, 10),
    "reactors-state": ("cstr", {"noise": "state"}, False, 10),
    "chain": ("chain", {}, False, 3),
    "soil-periodic": ("soil", {"irrigation": "periodic"}, False, 3),
    "soil-irregular": ("soil", {"irrigation": "irregular"}, False, 3),
    "soil-periodic-bare": ("soil", {"irrigation": "periodic"}, True, 3),
    "soil-irregular-bare": ("soil", {"irrigation": "irregular"}, True, 3),
}


def measure(case: str, seed: int) -> tuple[float, float, bool]:
    """The scaled RMSE over all states, the share inside the 95% bands, and whether the bounds held."""
    plant, options, bare, _ = CASES[case]
    simulator = make_simulator(plant, seed=seed, **options)
    document, (train, _, test) = copy.deepcopy(dict(simulator.document)), simulator.datasets()
    if bare:
        del document["estimator"]
        for subsystem in document["subsystems"].values():
            subsystem.pop("lifting")
            subsystem.pop("input_lifting", None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = koopmesh.identify(document, train.values, columns=train.columns)
    found = model.estimate(test.select(model.sensors + model.inputs))
    error = found.values - test.select(model.states)
    bounds = [item for subsystem in simulator.spec.subsystems.values() for item in subsystem.bounds.items()]
    return (
        float(np.sqrt(np.mean((error / np.ptp(train.select(model.states), axis=0)) ** 2))),
        float(np.mean(np.abs(error) <= 1.96 * found.std)),
        all(lower <= found[state].min() and found[state].max() <= upper for state, (lower, upper) in bounds),
    )


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--seeds", type=click.IntRange(1), help="By default 10 for the reactors and 3 for the rest.")
def main(cases: tuple[str, ...], seeds: int | None) -> None:
    click.echo(f"{'case':20} seeds  RMSE: median   worst   coverage: median  least   most  in bounds")
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        runs = {
            c: [pool.submit(measure, c, seed) for seed in range(seeds or CASES[c][3])] for c in cases or CASES
        }
        for case, futures in runs.items():
            rmse, coverage, bounded = np.array([future.result() for future in futures]).T
            click.echo(
                f"{case:20} {len(rmse):5} {np.median(rmse):13.4f} {rmse.max():7.4f} "
                f"{np.median(coverage):18.1%} {coverage.min():6.1%} {coverage.max():6.1%}  "
                f"{'yes' if bounded.all() else 'NO'}"
            )


if __name__ == "__main__":
    main()
