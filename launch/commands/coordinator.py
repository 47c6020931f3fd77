"""`koopmesh coordinator`: the coordinator in a process of its own."""

from pathlib import Path

import click

from ...protocol.address import COORDINATOR_PORT
from ..options import PATH, EstimatorOptions, estimator_options, patience_option
from ..role import Access, Role, role_options
from ..signals import StopRequest


@click.command()
@click.option(
    "--out", required=True, type=PATH, metavar="DIR", help="The folder for the run, or for the model."
)
@role_options
@patience_option
@estimator_options
@click.option("--listener", type=int, hidden=True)
def coordinator(
    out: Path,
    role: Role,
    access: Access,
    patience: float | None,
    estimator: EstimatorOptions,
    listener: int | None,
) -> None:
    """Run the coordinator alone.

    It tells the other roles where to find each other, starts them together, and writes the results. A paced
    run that it left unfinished in DIR is resumed.
    """
    from ...coordinator.estimation import EstimationHub
    from ...coordinator.identification import IdentificationHub
    from ...coordinator.observer import ProgressBar
    from ...coordinator.run_folder import CHECKPOINTS, check_run_destination
    from ...protocol.model_file import check_model_destination
    from ...protocol.spec_file import load_spec
    from ...protocol.transport import Transport
    from ..closing import close_estimation, close_identification
    from ..models import open_model

    with role.playing(access, [], COORDINATOR_PORT) as network, Transport(network) as transport:
        if role.model:
            # A local launcher has made the check already.
            model = open_model(role.model, estimator, check=role.lifeline is None)
            check_run_destination(out)
            state, stop = role.state or out / CHECKPOINTS, StopRequest()
            hub = EstimationHub(
                transport,
                model,
                out,
                state,
                patience=patience,
                descriptor=listener,
                observers=[ProgressBar()],
            )
            close_estimation(model, hub.conduct(stop, role.pulse), stop)
        elif role.spec:
            spec = load_spec(role.spec)
            check_model_destination(out)
            stop = StopRequest()
            learning = IdentificationHub(transport, spec, out, patience=patience, descriptor=listener)
            close_identification(learning.conduct(stop, role.pulse) or stop.exit(), out)
