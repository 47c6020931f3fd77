"""`koopmesh swap`: move a live run to another model."""

from dataclasses import replace
from pathlib import Path

import click

from ...protocol.errors import InputError
from ...protocol.net.address import LOOPBACK, Address
from ..runners.role import Access
from ..wiring.options import PATH, POSITIVE


@click.command()
@click.argument("folders", type=PATH, nargs=-1, required=True, metavar="[RUN] NEW")
@Access.options("coordinator", "key", "allow")
@click.option(
    "--timeout", type=POSITIVE, default=30.0, metavar="SECONDS", help="How long to wait for an answer."
)
def swap(folders: tuple[Path, ...], access: Access, timeout: float) -> None:
    """Move a live run to the model NEW, with no lost row and no cold start.

    RUN is the run's folder. On another machine, leave it out and give --coordinator with a key. If NEW is
    refused, the run goes on with its model.
    """
    from ...protocol.model.model_file import load_model
    from ...protocol.model.packing import ModelPacker
    from ...protocol.net.client import swap_model

    if len(folders) > 2:
        raise click.UsageError("Give one run and one model.")
    if len(folders) == 1 and not access.coordinator:
        raise click.UsageError("Give the run's folder before the model's, or give --coordinator.")
    run = ""
    if len(folders) == 2:
        run, address = _running_in(folders[0])
        access = replace(access, coordinator=access.coordinator or address)
    network = access.network(run=run)
    if not (network.keys or network.coordinator.is_loopback):
        raise InputError(f"{network.coordinator} is not on loopback, so a swap needs --key and --allow.")
    click.echo(swap_model(network, ModelPacker(load_model(folders[-1])).pack(), str(folders[-1]), timeout))


def _running_in(folder: Path) -> tuple[str, str]:
    """The run's id, and where its coordinator listens."""
    from ...coordinator.recording.run_folder import STATUS, read_json

    status = read_json(folder / STATUS)
    try:
        if status["state"] != "running":
            raise InputError(f"{folder}: the run has {status['state']}. Start a new one with the new model.")
        run, address = str(status["run"]), Address.parse(status["coordinator"]["address"])
    except (LookupError, TypeError):
        raise InputError(f"{folder}: there is no live run here. Give the --out of koopmesh run.") from None
    local = "::1" if address.is_ipv6 else LOOPBACK
    return run, str(address._replace(host=local) if address.is_wildcard else address)
