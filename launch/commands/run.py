"""`koopmesh run`: estimate live."""

from pathlib import Path

import click

from ..wiring.options import (
    PATH,
    EstimatorOptions,
    LocalOptions,
    OutputOptions,
    PaceOptions,
    SimulatorOptions,
    SpecOptions,
    source_option,
)


@click.command()
@click.argument("model", type=PATH)
@source_option
@click.option("--out", required=True, type=PATH, metavar="RUN", help="The folder for the results.")
@SpecOptions.options()
@OutputOptions.options()
@PaceOptions.options()
@SimulatorOptions.options()
@EstimatorOptions.options()
@LocalOptions.options()
def run(
    model: Path,
    sources: tuple[str, ...],
    out: Path,
    settings: SpecOptions,
    outputs: OutputOptions,
    pace: PaceOptions,
    simulator: SimulatorOptions,
    estimator: EstimatorOptions,
    local: LocalOptions,
) -> None:
    """Estimate live, until the source ends or you press Ctrl-C.

    Samples come at the plant's sampling period unless an option says otherwise. A late neighbour is
    predicted, and a process that dies is restarted. Passwords and certificates come from
    variables such as KOOPMESH_OPCUA_PASSWORD: see docs/connect.md.
    """
    from ..runners.local import estimate_locally

    estimate_locally(model, sources, out, estimator, simulator, pace, local, settings, outputs)
