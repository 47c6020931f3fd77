"""`koopmesh plant`: the source of samples in a process of its own."""

from pathlib import Path

import click

from ..options import (
    EstimatorOptions,
    PaceOptions,
    SimulatorOptions,
    estimator_options,
    pace_options,
    simulator_options,
    source_option,
)
from ..role import Access, Role, role_options


@click.command()
@source_option
@role_options
@pace_options
@simulator_options
@estimator_options
def plant(
    sources: tuple[str, ...],
    role: Role,
    access: Access,
    pace: PaceOptions,
    simulator: SimulatorOptions,
    estimator: EstimatorOptions,
) -> None:
    """Run the source of samples alone.

    With --model it streams the source and sets the run's pace. With --spec it hands each agent its own
    columns of the files.
    """
    from ...plant.process import HistoryPlant, StreamingPlant
    from ...protocol.member import serve
    from ...protocol.messages import PLANT
    from ...protocol.plan import plan_agents
    from ...protocol.spec_file import load_spec
    from ..models import open_model
    from ..sources import make_offer, open_source, read_training_data

    with role.playing(access, [PLANT]) as network:
        if role.model:
            model = open_model(role.model, estimator)
            plan, source = plan_agents(model), open_source(model, sources, simulator, pace)
            offer = make_offer(model, source, pace)
            serve(
                network, lambda transport: [StreamingPlant(transport, model, plan, source, offer)], role.pulse
            )
        elif role.spec:
            spec = load_spec(role.spec)
            table = read_training_data(spec, [Path(name) for name in sources])
            serve(network, lambda transport: [HistoryPlant(transport, spec, table)], role.pulse)
