"""`koopmesh coordinator`: the coordinator in a process of its own."""

from functools import partial
from pathlib import Path

import click

from ...protocol.net.address import COORDINATOR_PORT
from ..runners.role import Access, Role
from ..runners.signals import StopRequest
from ..wiring.options import PATH, EstimatorOptions, LocalOptions, OutputOptions, SpecOptions


@click.command()
@click.option(
    "--out", required=True, type=PATH, metavar="DIR", help="The folder for the run, or for the model."
)
@OutputOptions.options()
@SpecOptions.options("tags")
@Role.options()
@Access.options()
@LocalOptions.single("patience")
@EstimatorOptions.options()
@click.option("--listener", type=int, hidden=True)
@click.option("--reads-from", hidden=True)
def coordinator(
    out: Path,
    outputs: OutputOptions,
    settings: SpecOptions,
    role: Role,
    access: Access,
    patience: float | None,
    estimator: EstimatorOptions,
    listener: int | None,
    reads_from: str | None,
) -> None:
    """Run the coordinator alone.

    It tells the other roles where to find each other, starts them together, and writes the results. A paced
    run that it left unfinished in DIR is resumed.
    """
    from ...coordinator.estimation import EstimationHub
    from ...coordinator.identification import IdentificationHub
    from ...coordinator.recording.run_folder import CHECKPOINTS, check_run_destination
    from ...coordinator.rows.observer import ProgressBar
    from ...protocol.model.model_file import check_model_destination
    from ...protocol.net.transport import Transport
    from ...protocol.spec.spec_file import load_spec
    from ..runners.closing import close_estimation, close_identification
    from ..wiring.models import as_replacement, open_model, with_settings
    from ..wiring.outputs import open_outputs, other_readers

    if role.spec and outputs.flags():
        raise click.UsageError(
            f"{outputs.flags()[0].partition('=')[0]} goes with --model, and not with --spec."
        )
    with role.playing(access, [], COORDINATOR_PORT) as network, Transport(network) as transport:
        if role.model:
            # A local launcher has made the checks already.
            check = role.lifeline is None
            stored = open_model(role.model, estimator, check)
            model = with_settings(stored, settings)
            readers = other_readers(stored, model) if check else []
            check_run_destination(out)
            observers = [ProgressBar(), *open_outputs(model, outputs, out, check, readers, reads_from)]
            state, stop = role.state or out / CHECKPOINTS, StopRequest()
            hub = EstimationHub(
                transport,
                model,
                out,
                state,
                partial(as_replacement, estimator),
                patience=patience,
                descriptor=listener,
                observers=observers,
            )
            close_estimation(model, hub.conduct(stop, role.pulse), stop)
        elif role.spec:
            spec = load_spec(role.spec)
            check_model_destination(out)
            stop = StopRequest()
            learning = IdentificationHub(transport, spec, out, patience=patience, descriptor=listener)
            close_identification(learning.conduct(stop, role.pulse) or stop.exit(), out)
