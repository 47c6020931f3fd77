"""`koopmesh estimate`: replay recorded data."""

from pathlib import Path

import click

from ..wiring.options import (
    PATH,
    EstimatorOptions,
    LocalOptions,
    PaceOptions,
    SimulatorOptions,
    SpecOptions,
    in_process_option,
)


@click.command()
@click.argument("model", type=PATH)
@click.argument("files", metavar="DATA...", type=PATH, nargs=-1, required=True)
@click.option("--out", required=True, type=PATH, metavar="RUN", help="The folder for the results.")
@SpecOptions.options("data")
@EstimatorOptions.options()
@in_process_option
@LocalOptions.options()
def estimate(
    model: Path,
    files: tuple[Path, ...],
    out: Path,
    settings: SpecOptions,
    estimator: EstimatorOptions,
    in_process: bool,
    local: LocalOptions,
) -> None:
    """Replay recorded data through a model.

    DATA needs only the sensor and input columns. Any state that it also holds is used to score the estimates.
    """
    if in_process:
        from ..runners.closing import close_estimation
        from ..runners.in_process_jobs import estimate_here
        from ..wiring.models import open_model, with_settings

        opened = with_settings(open_model(model, estimator, check=True), settings)
        close_estimation(opened, *estimate_here(opened, files, out))
    else:
        from ..runners.local import estimate_locally

        pace = PaceOptions(lockstep=True)
        estimate_locally(model, files, out, estimator, SimulatorOptions(), pace, local, settings)
