"""`koopmesh refit`: learn a model again from newer data."""

from pathlib import Path

import click

from ..wiring.options import PATH, SpecOptions


@click.command()
@click.argument("model", type=PATH)
@click.argument("files", type=PATH, nargs=-1, required=True, metavar="DATA...")
@click.option("--out", required=True, type=PATH, metavar="NEW", help="The folder for the new model.")
@SpecOptions.options("data")
def refit(model: Path, files: tuple[Path, ...], out: Path, settings: SpecOptions) -> None:
    """Learn from DATA with MODEL's spec and settings, without the search.

    It shows the old model beside the new one on held-out rows, and leaves MODEL as it is.
    """
    from ...coordinator.scores.assessment import describe_model
    from ..runners.refitting import refit_here

    new, comparison = refit_here(model, files, out, settings)
    click.echo(f"{describe_model(new)}\n\n{comparison}\n\nSaved the model in {out}.\n")
