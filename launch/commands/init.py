"""`koopmesh init`: draft a plant spec from recorded data."""

import os
import shlex
from contextlib import suppress
from pathlib import Path

import click

from ...protocol.errors import DataError, InputError
from ...protocol.files import replace_file

_FLAGS = {
    "[data]": "Here, give a [data] key as --data KEY=VALUE.",
    "`tag`": """A list is written --data 'tag=["A", "B"]'.""",
    "sample_period": "Here, give the period as --sample-period.",
}
"""For the reader's remedies, which speak of a spec that does not exist yet."""


@click.command()
@click.argument("paths", metavar="DATA...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option("--inputs", multiple=True, metavar="A,B", help="Columns set from outside. Q* names several.")
@click.option("--sensors", multiple=True, metavar="C,D", help="Columns measured online. TI* names several.")
@click.option("--sample-period", metavar="TIME", help='Such as "15 min".  [default: from the time column]')
@click.option("--data", multiple=True, metavar="KEY=VALUE", help="A [data] key, such as day_first=true.")
@click.option("--split", is_flag=True, help="Draft subsystems even for a plant that one agent would handle.")
@click.option(
    "--out", default="plant.toml", show_default=True, type=click.Path(path_type=Path), metavar="FILE"
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def init(
    paths: tuple[Path, ...],
    inputs: tuple[str, ...],
    sensors: tuple[str, ...],
    sample_period: str | None,
    data: tuple[str, ...],
    split: bool,
    out: Path,
    force: bool,
) -> None:
    """Draft a plant spec from recorded data.

    Every usable column that is not an input or a sensor becomes a hidden state. A small or closely
    coupled plant stays whole. For a large one, subsystems and their neighbours are proposed from how the
    columns drive each other.
    """
    from ...plant.draft import draft_spec
    from ...protocol.spec.data_options import data_keys

    _check_destination(out, paths, force)
    period: str | float | None = sample_period
    with suppress(ValueError):
        period = float(sample_period or "")
    try:
        draft = draft_spec(paths, inputs, sensors, data_keys(data), period, split)
    except DataError as error:
        hints = [hint for key, hint in _FLAGS.items() if key in str(error)]
        raise DataError(" ".join([str(error), *hints])) from None
    _write(out, draft.text)
    for remark in draft.remarks:
        click.echo(f"Note: {remark}", err=True)
    spec = draft.spec
    click.echo(f"Wrote {out}. Subsystems: {len(spec.subsystems)}; states: {len(spec.states)}.")
    click.echo(f"Check it, then run: koopmesh identify {shlex.join(map(str, (out, *paths)))} --out model")


def _check_destination(out: Path, paths: tuple[Path, ...], force: bool) -> None:
    if os.path.realpath(out) in map(os.path.realpath, paths):
        raise InputError(f"{out}: this is one of the data files. Choose another --out.")
    if os.path.exists(out) and not os.path.isfile(out):
        raise InputError(f"{out}: this is not a plain file. Name one, such as {out / 'plant.toml'}.")
    if os.path.lexists(out) and not force:
        raise InputError(f"{out}: the file exists. Choose another --out, or add --force to replace it.")


def _write(out: Path, text: str) -> None:
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        replace_file(out, text.encode(), durable=True)
    except OSError as error:
        raise InputError(f"{out}: cannot write the draft: {error.strerror}. Choose another --out.") from None
