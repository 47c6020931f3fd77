"""`koopmesh simulate`: write a simulated plant's spec and history."""

from pathlib import Path

import click


@click.command()
@click.argument("plant", metavar="cstr|soil|chain|separator|catalyst")
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Folder to write.")
@click.option("--seed", default=0, show_default=True, metavar="N", help="Seeds the inputs and the noise.")
@click.option("--units", type=int, metavar="N", help="chain: the number of reactors.  [default: 8]")
@click.option("--noise", metavar="rate|state", help="cstr, chain: what disturbances add to.  [default: rate]")
@click.option("--irrigation", metavar="periodic|irregular", help="soil: the schedule.  [default: periodic]")
def simulate(
    plant: str, out: Path, seed: int, units: int | None, noise: str | None, irrigation: str | None
) -> None:
    """Write a simulated plant's spec and history.

    DIR gets plant.toml, train.csv, validate.csv and test.csv. The plants are four reactors with recycles
    (cstr), an irrigated soil column (soil), reactors in series (chain), two reactors with a flash drum,
    driven far from linearity (separator), and two reactors that drift and have late lab results (catalyst).
    """
    from ...plant.simulators import make_simulator, write_datasets

    simulator = make_simulator(plant, seed=seed, units=units, noise=noise, irrigation=irrigation)
    datasets = write_datasets(simulator, out)
    files = ", ".join(f"{name}.csv ({len(table):,} rows)" for name, table in datasets._asdict().items())
    click.echo(f"Wrote the {simulator.spec.name} to {out}: plant.toml, {files}.")
