"""`koopmesh serve`: a simulated plant behind OPC UA or MQTT."""

from contextlib import ExitStack

import click

from ..runners.signals import exit_on_signal
from ..wiring.options import COUNT, POSITIVE, SimulatorOptions


@click.command()
@click.argument("plant", metavar="cstr|soil|chain|separator|catalyst")
@click.option("--opcua", metavar="[HOST:]PORT", help="Be an OPC UA server.  [default host: 127.0.0.1]")
@click.option("--mqtt", metavar="URL", help="Publish to this broker.")
@click.option(
    "--period", type=POSITIVE, metavar="SECONDS", help="Wall time a sample.  [default: the plant's]"
)
@click.option("--samples", type=COUNT, metavar="N", help="Stop after N samples.")
@SimulatorOptions.options()
def serve(
    plant: str,
    opcua: str | None,
    mqtt: str | None,
    period: float | None,
    samples: int | None,
    simulator: SimulatorOptions,
) -> None:
    """Serve a simulated plant over OPC UA or MQTT, to try `run` with no real one.

    Its nodes and topics are those that `run` reads by default. Give `run` the same --period.
    """
    if not (opcua or mqtt):
        raise click.UsageError("Give --opcua 4840, or --mqtt mqtt://localhost, or both.")
    from ...plant.live.serving import mqtt_outlet, opcua_outlet, play
    from ...protocol.external.endpoint import Endpoint, listening_address
    from ...protocol.extras import require
    from ..wiring.sources import open_simulator

    exit_on_signal()
    broker = Endpoint.parse(mqtt, "--mqtt") if mqtt else None
    if broker and broker.is_opcua:
        raise click.UsageError("--mqtt takes an mqtt:// or mqtts:// URL.")
    simulated, outlets = open_simulator(plant, simulator), []
    with ExitStack() as cleanup:
        if broker:
            outlets.append(mqtt_outlet(simulated, broker, cleanup))
        if opcua:
            require("opcua", "--opcua")
            outlets.append(opcua_outlet(simulated, listening_address(opcua), cleanup))
        play(simulated, outlets, period or simulated.period, samples)
