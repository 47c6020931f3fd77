"""`koopmesh health`: a container's health check."""

import time
from pathlib import Path

import click

from ...protocol.errors import RunError
from ..runners.role import variable
from ..wiring.options import PATH, POSITIVE


@click.command()
@click.option(
    "--health-file",
    required=True,
    type=PATH,
    metavar="FILE",
    help="The file that the role was given.",
    **variable("health-file"),
)
@click.option("--max-age", type=POSITIVE, default=15.0, show_default=True, metavar="SECONDS")
def health(health_file: Path, max_age: float) -> None:
    """Exit with 0 if a role's loop has turned in the last --max-age seconds, and else with 1.

    A role that is waiting for the others is healthy: restarting it would not help.
    """
    try:
        age = time.time() - health_file.stat().st_mtime
    except OSError as error:
        raise RunError(
            f"{health_file}: {error.strerror}. The role has not started, or cannot write it."
        ) from None
    if age > max_age:
        raise RunError(f"{health_file}: the role has given no sign of life for {age:,.0f} s.")
    click.echo("healthy")
