"""`koopmesh reproduce`: the paper's figures and its Table 2."""

from pathlib import Path

import click

from ...protocol.spec.plant_spec import METHODS
from ..wiring.options import COUNT, PATH

_PLANTS = ("cstr", "soil")


@click.command()
@click.option("--out", required=True, type=PATH, metavar="DIR", help="Folder to write.")
@click.option("--plant", type=click.Choice(_PLANTS), help="Only this plant.")
@click.option(
    "--seeds", type=click.IntRange(1, 100), metavar="N", help="Seeds 0 to N-1.  [default: cstr 10, soil 1]"
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(METHODS),
    multiple=True,
    help="Run every setting with this method alone. Repeat it for several.",
)
@click.option("--samples", type=COUNT, metavar="N", help="Estimate only the first N test samples.")
@click.option("--noise", type=click.Choice(("rate", "state")), help="cstr: what disturbances add to.")
@click.option("--irrigation", type=click.Choice(("periodic", "irregular")), help="soil: the schedule.")
def reproduce(
    out: Path,
    plant: str | None,
    seeds: int | None,
    methods: tuple[str, ...],
    samples: int | None,
    noise: str | None,
    irrigation: str | None,
) -> None:
    """Run the paper's case studies, with its settings and with koopmesh's defaults.

    DIR gets results.html, the figures as PNG, table2.csv, and runs.csv with a row for each seed. It takes
    a few minutes; --plant cstr --seeds 1 gives a quick look.
    """
    from ..reproduce import table
    from ..reproduce.cases import USUAL_SEEDS, Case
    from ..reproduce.output import PAGE, check_destination, write_results
    from ..reproduce.study import run_study
    from ..runners.signals import exit_on_signal

    if (plant == "soil" and noise) or (plant == "cstr" and irrigation):
        raise click.UsageError("--noise applies to cstr and --irrigation to soil. Leave out the other one.")
    check_destination(out)
    exit_on_signal()
    variants = {"cstr": noise or "rate", "soil": irrigation or "periodic"}
    cases = [
        Case(name, variants[name], seed)
        for name in ((plant,) if plant else _PLANTS)
        for seed in range(seeds or USUAL_SEEDS[name])
    ]
    results = run_study(cases, list(dict.fromkeys(methods)), samples)
    for of_plant in table.by_plant(results):
        click.echo(table.as_text(table.rows(of_plant)) + "\n")
    write_results(out, results)
    click.echo(f"Wrote {out / PAGE}, with the tables and figures beside it.")
