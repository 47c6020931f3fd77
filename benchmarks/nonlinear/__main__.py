"""Accuracy on nonlinear plants with bare specs, beside the linear model and an extended Kalman filter.

From the repository's root: python -m benchmarks.nonlinear [PLANT ...] [--seeds N]

The filter has the true equations and noise levels. An error is the RMSE of the hidden states over their range
in the history, and a ratio is an error over the filter's. The exit code is 1 if a target is missed.
"""

import sys
import warnings
from statistics import geometric_mean, median

import click

import koopmesh

from . import PLANTS, Trial, score, trial

MEAN_RATIO, WORST_RATIO, COVERAGE = 2, 4, (0.9, 0.98)


def measure(case: Trial, **identification: bool) -> tuple[float, float]:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = koopmesh.identify({**case.spec, "identification": identification}, case.history)
    estimates = model.estimate(case.test[list(model.sensors + model.inputs)])
    return score(estimates, case.history, case.test, case.hidden)


@click.command(help=__doc__)
@click.argument("plants", nargs=-1, type=click.Choice(list(PLANTS)))
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True)
def main(plants: tuple[str, ...], seeds: int) -> None:
    click.echo(f"{'plant':15} seed   filter   linear  ratio  koopmesh  ratio  coverage")
    found = []
    for name in plants or PLANTS:
        for seed in range(seeds):
            case = trial(name, seed)
            (linear, _), (error, coverage) = measure(case, nonlinear=False), measure(case)
            best = case.filter_error
            found.append((linear / best, error / best, coverage))
            click.echo(
                f"{name:15} {seed:4} {best:8.4f} {linear:8.4f} {linear / best:6.1f} "
                f"{error:9.4f} {error / best:6.1f} {coverage:9.1%}"
            )
    of_linear, ratios, coverages = zip(*found, strict=True)
    mean, worst, coverage = geometric_mean(ratios), max(ratios), median(coverages)
    targets = {
        f"Geometric mean ratio {mean:.2f}, at most {MEAN_RATIO}": mean <= MEAN_RATIO,
        f"Worst ratio {worst:.2f}, at most {WORST_RATIO}": worst <= WORST_RATIO,
        f"Median coverage {coverage:.1%}, from {COVERAGE[0]:.0%} to {COVERAGE[1]:.0%}": (
            COVERAGE[0] <= coverage <= COVERAGE[1]
        ),
    }
    click.echo(
        f"The linear model: geometric mean {geometric_mean(of_linear):.2f}, worst {max(of_linear):.2f}"
    )
    for target, met in targets.items():
        click.echo(f"{target}: {'met' if met else 'MISSED'}")
    sys.exit(not all(targets.values()))


if __name__ == "__main__":
    main()
