"""`koopmesh demo`: the whole job on a simulated plant."""

import logging
from dataclasses import replace
from pathlib import Path

import click

from ..wiring.options import (
    PATH,
    EstimatorOptions,
    LocalOptions,
    OutputOptions,
    PaceOptions,
    SimulatorOptions,
)

_WATCHABLE_PERIOD = 0.25

log = logging.getLogger(__name__)


@click.command()
@click.argument("plant", metavar="cstr|soil|chain|separator|catalyst")
@click.option(
    "--out", type=PATH, metavar="DIR", help="The folder for it all.  [default: koopmesh-demo-PLANT]"
)
@OutputOptions.single("http")
@SimulatorOptions.options()
@PaceOptions.options()
@EstimatorOptions.options()
@LocalOptions.options()
def demo(
    plant: str,
    out: Path | None,
    http: str | None,
    simulator: SimulatorOptions,
    pace: PaceOptions,
    estimator: EstimatorOptions,
    local: LocalOptions,
) -> None:
    """Simulate a plant, learn it, estimate it and write a report.

    DIR gets the history in data/, the model in model/, and the run's own files. The test data is streamed in
    lockstep, unless --period or --speed is given. With --http it goes at four samples a second. The
    separator is also estimated with a linear model, and its report shows both.
    """
    from ...agents.estimation import check_stability, configure
    from ...coordinator.recording.run_folder import check_run_destination
    from ...plant.simulators import write_datasets
    from ...protocol.model.model_file import check_model_destination
    from ..runners.local import estimate_locally, identify_locally
    from ..wiring.models import open_model
    from ..wiring.outputs import check_dashboard
    from ..wiring.sources import open_simulator

    simulated = open_simulator(plant, simulator)
    if http:
        check_dashboard(http)
        if pace.period is None and pace.speed is None and not pace.lockstep:
            pace = replace(pace, period=_WATCHABLE_PERIOD)
    unpaced = pace.period is None and pace.speed is None
    pace = replace(pace, lockstep=unpaced, samples=pace.samples or simulated.test_samples)
    out = out or Path(f"koopmesh-demo-{plant}")
    data, model = out / "data", out / "model"
    check_run_destination(out)
    check_model_destination(model)

    log.info("Simulating the %s.", simulated.spec.name)
    history = write_datasets(simulated, data).train
    log.info(
        "Identifying %d subsystems from %s samples.", len(simulated.spec.subsystems), f"{len(history):,}"
    )
    identify_locally(data / "plant.toml", [data / "train.csv"], model, local)
    linear = None
    if plant == "separator":
        from ..runners.comparison import compare_with_linear, identify_linear

        log.info("Identifying a linear model, for comparison.")
        linear = configure(identify_linear(simulated.spec, history), **vars(estimator))
        check_stability(linear)
    log.info("Estimating %d states over %s new samples.", len(simulated.spec.states), f"{pace.samples:,}")
    estimate_locally(model, [plant], out, estimator, simulator, pace, local, outputs=OutputOptions(http=http))
    if linear:
        log.info("Estimating the same samples with the linear model, and adding it to the report.")
        click.echo("\n" + compare_with_linear(out, open_model(model, estimator), linear, simulated))
