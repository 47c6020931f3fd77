"""`koopmesh estimate`: replay recorded data."""

from pathlib import Path

import click

from ..options import (
    PATH,
    EstimatorOptions,
    LocalOptions,
    PaceOptions,
    SimulatorOptions,
    estimator_options,
    in_process_option,
    local_options,
)


@click.command()
@click.argument("model", type=PATH)
@click.argument("data", type=PATH, nargs=-1, required=True)
@click.option("--out", required=True, type=PATH, metavar="RUN", help="The folder for the results.")
@estimator_options
@in_process_option
@local_options
def estimate(
    model: Path,
    data: tuple[Path, ...],
    out: Path,
    estimator: EstimatorOptions,
    in_process: bool,
    local: LocalOptions,
) -> None:
    """Replay recorded data through a model.

    DATA needs only the sensor and input columns. Any state that it also holds is used to score the estimates.
    """
    if in_process:
        from ..closing import close_estimation
        from ..models import open_model
        from ..single import estimate_here

        opened = open_model(model, estimator, check=True)
        close_estimation(opened, *estimate_here(opened, data, out))
    else:
        from ..local import estimate_locally

        estimate_locally(model, data, out, estimator, SimulatorOptions(), PaceOptions(lockstep=True), local)
