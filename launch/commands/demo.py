"""`koopmesh demo`: the whole job on a simulated plant."""

from dataclasses import replace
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
)


@click.command()
@click.argument("plant", metavar="cstr|soil|chain")
@click.option(
    "--out", type=PATH, metavar="DIR", help="The folder for it all.  [default: koopmesh-demo-PLANT]"
)
@simulator_options
@pace_options
@estimator_options
@local_options
def demo(
    plant: str,
    out: Path | None,
    simulator: SimulatorOptions,
    pace: PaceOptions,
    estimator: EstimatorOptions,
    local: LocalOptions,
) -> None:
    """Simulate a plant, learn it, estimate it and write a report.

    DIR gets the history in data/, the model in model/, and the run's own files. The test data is streamed in
    lockstep, unless --period or --speed is given.
    """
    from ...coordinator.run_folder import check_run_destination
    from ...plant.simulators import write_datasets
    from ...protocol.model_file import check_model_destination
    from ..local import estimate_locally, identify_locally
    from ..sources import open_simulator

    simulated = open_simulator(plant, simulator)
    unpaced = pace.period is None and pace.speed is None
    pace = replace(pace, lockstep=unpaced, samples=pace.samples or simulated.test_samples)
    out = out or Path(f"koopmesh-demo-{plant}")
    data, model = out / "data", out / "model"
    check_run_destination(out)
    check_model_destination(model)

    click.echo(f"Simulating the {simulated.spec.name}.", err=True)
    rows = len(write_datasets(simulated, data).train)
    click.echo(f"Identifying {len(simulated.spec.subsystems)} subsystems from {rows:,} samples.", err=True)
    identify_locally(data / "plant.toml", [data / "train.csv"], model, local)
    click.echo(f"Estimating {len(simulated.spec.states)} states over {pace.samples:,} new samples.", err=True)
    estimate_locally(model, [plant], out, estimator, simulator, pace, local)
