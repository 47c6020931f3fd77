"""`koopmesh identify`: learn the subsystem models."""

from pathlib import Path

import click

from ..wiring.options import PATH, LocalOptions, in_process_option


@click.command()
@click.argument("spec", type=PATH, metavar="PLANT.toml")
@click.argument("data", type=PATH, nargs=-1, required=True)
@click.option("--out", required=True, type=PATH, metavar="MODEL", help="The folder for the model.")
@in_process_option
@LocalOptions.options()
def identify(spec: Path, data: tuple[Path, ...], out: Path, in_process: bool, local: LocalOptions) -> None:
    """Learn the subsystem models from recorded data.

    Each subsystem's agent gets only its own columns. Separate stretches of time are separate episodes.
    """
    if in_process:
        from ..runners.closing import close_identification
        from ..runners.in_process_jobs import identify_here

        close_identification(identify_here(spec, data, out), out)
    else:
        from ..runners.local import identify_locally

        identify_locally(spec, data, out, local)
