"""`koopmesh run`: estimate live."""

from pathlib import Path

import click

from ..options import (
    PATH,
    EstimatorOptions,
    LocalOptions,
    PaceOptions,
    SimulatorOptions,
    estimator_options,
    local_options,
    pace_options,
    simulator_options,
    source_option,
)


@click.command()
@click.argument("model", type=PATH)
@source_option
@click.option("--out", required=True, type=PATH, metavar="RUN", help="The folder for the results.")
@pace_options
@simulator_options
@estimator_options
@local_options
def run(
    model: Path,
    sources: tuple[str, ...],
    out: Path,
    pace: PaceOptions,
    simulator: SimulatorOptions,
    estimator: EstimatorOptions,
    local: LocalOptions,
) -> None:
    """Estimate live, until the source ends or you press Ctrl-C.

    Samples come at the plant's sampling period unless an option says otherwise. A late neighbour is
    predicted, and a process that dies is restarted.
    """
    from ..local import estimate_locally

    estimate_locally(model, sources, out, estimator, simulator, pace, local)
