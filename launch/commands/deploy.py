"""`koopmesh deploy`: files and keys for Compose, Swarm or Kubernetes."""

import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

import click

from ...protocol.address import COORDINATOR_PORT, LOOPBACK, Address
from ...protocol.errors import InputError
from ..options import (
    PATH,
    EstimatorOptions,
    PaceOptions,
    SimulatorOptions,
    estimator_options,
    pace_options,
    patience_option,
    simulator_options,
    source_option,
)
from ..role import ENVIRONMENT

_MAX_SECRET_BYTES = 500_000
"""Swarm's limit."""


@click.command()
@click.argument("plant", type=PATH, metavar="PLANT.toml|MODEL")
@source_option
@click.option("--out", required=True, type=PATH, metavar="DIR", help="The folder for the files and keys.")
@click.option(
    "--target",
    type=click.Choice(("compose", "hosts", "swarm", "kubernetes")),
    help="What runs the services.  [default: compose, or hosts with --hosts]",
)
@click.option("--hosts", type=PATH, metavar="HOSTS.toml", help="The subsystems of each host.")
@click.option("--image", default="koopmesh", show_default=True, metavar="NAME", help="launch/Dockerfile's.")
@click.option("--name", metavar="NAME", help="Of the project, stack or namespace.  [default: the spec's]")
@click.option(
    "--port", type=click.IntRange(1024, 65535), default=COORDINATOR_PORT, metavar="N", help="The first port."
)
@click.option("--http", metavar="[HOST:]PORT", help="Publish the dashboard there.")
@click.option("--env", "variables", multiple=True, metavar="NAME", help="Hand a variable on to the plant.")
@click.option(
    "--secret", "secrets", multiple=True, metavar="NAME=FILE", help="Give the plant FILE, its path in NAME."
)
@pace_options
@simulator_options
@estimator_options
@patience_option
def deploy(
    plant: Path,
    sources: tuple[str, ...],
    out: Path,
    target: str | None,
    hosts: Path | None,
    image: str,
    name: str | None,
    port: int,
    http: str | None,
    variables: tuple[str, ...],
    secrets: tuple[str, ...],
    pace: PaceOptions,
    simulator: SimulatorOptions,
    estimator: EstimatorOptions,
    patience: float | None,
) -> None:
    """Write files and keys for Compose, Swarm or Kubernetes.

    Given a spec and its history, the services identify a model. Given a model and a source, they estimate, as
    `koopmesh run` does. Writing into DIR again keeps its keys and results.
    """
    from ...protocol.messages import COORDINATOR, PLANT
    from ...protocol.model import Model
    from ...protocol.spec import PlantSpec
    from ...protocol.spec_file import load_spec
    from ..deploy.names import label
    from ..deploy.placement import load_placement
    from ..deploy.services import Job
    from ..deploy.targets import write_deployment
    from ..models import open_model
    from ..sources import make_offer, open_source, read_training_data

    _check(image, r"[a-z0-9][\w.:/@-]*", "--image", "an image, as in registry.example.com/koopmesh:1")
    if name is not None:
        _check(name, r"[a-z0-9]([a-z0-9-]{0,22}[a-z0-9])?", "--name", "up to 24 of a-z, 0-9 and dashes")
    files, places = _secret_files(secrets, variables), [_place(source) for source in sources]
    subject: PlantSpec | Model
    # Bad input is found here, rather than in the log of a container that keeps restarting.
    if plant.is_dir():
        subject = model = open_model(plant, estimator, check=True)
        spec = model.spec
        if not any("://" in source for source in sources):
            make_offer(model, open_source(model, sources, simulator, pace), pace)
    else:
        subject = spec = load_spec(plant)
        refused = [*pace.flags(), *simulator.flags(), *estimator.flags(), *(["--http"] if http else [])]
        refused += [f"--source {place}" for place in places if isinstance(place, str)]
        if refused:
            raise InputError(
                f"{plant}: a spec deploys an identification from history files, and {refused[0]} is for "
                "estimating. To estimate, give the folder of an identified model."
            )
        read_training_data(spec, [Path(source) for source in sources])
    job = Job(
        name=name or label(re.sub(r"[\s_]+", "-", (spec.name or "koopmesh").lower())),
        subject=subject,
        sources=places,
        image=image,
        paced=plant.is_dir() and pace.paced,
        flags={
            "": estimator.flags(),
            PLANT: [*pace.flags(), *simulator.flags()],
            COORDINATOR: [f"--patience={patience}"] if patience else [],
        },
        placement=load_placement(hosts, spec.subsystems) if hosts else None,
        port=port,
        http=_dashboard(http) if http else None,
        variables=tuple(dict.fromkeys(variables)),
        secrets=files,
    )
    commands = write_deployment(job, target or ("hosts" if hosts else "compose"), out)
    kind = "identification" if job.identifies else "estimation"
    click.echo("\n    ".join([f"Wrote the {kind} to {out}. To start it:\n", *commands]))


def _check(text: str, pattern: str, option: str, wanted: str) -> None:
    if not re.fullmatch(pattern, text, re.ASCII):
        raise InputError(f"{option} cannot be {text!r}. Give {wanted}.")


def _place(source: str) -> str | Path:
    from ...plant.simulators import SIMULATORS

    if "://" not in source:
        if source not in SIMULATORS and Path(source).exists() and not Path(source).is_file():
            raise InputError(f"{source}: a deployment takes copies of plain files. Give each as a --source.")
        return source if source in SIMULATORS else Path(source)
    try:
        url = urlsplit(source)
    except ValueError as error:
        raise InputError(f"--source is not a URL: {error}. Write SCHEME://HOST:PORT.") from None
    if url.password:
        raise InputError("--source holds a password, which every file would show. Use --secret or --env.")
    return source


def _secret_files(secrets: Sequence[str], variables: Sequence[str]) -> dict[str, Path]:
    files = {}
    for secret in secrets:
        name, _, file = secret.partition("=")
        try:
            with Path(file).open("rb") as content:
                size = len(content.read(_MAX_SECRET_BYTES + 1))
        except OSError as error:
            raise InputError(f"--secret {name}: cannot read it: {error.strerror}. Write NAME=FILE.") from None
        if not 0 < size <= _MAX_SECRET_BYTES:
            raise InputError(f"{file}: a secret holds 1 to {_MAX_SECRET_BYTES:,} bytes. Check the path.")
        files[name] = Path(file)
    for name in (*files, *variables):
        if "=" in name:
            raise InputError("--env takes a name alone. Set the value where the services are started.")
        _check(name, r"[A-Z_][A-Z0-9_]*", "A variable", "its name in capitals, digits and underscores")
        if name in ENVIRONMENT.values() or (name in files and name in variables):
            raise InputError(f"{name} is set by the deployment already. Leave it out.")
    return files


def _dashboard(text: str) -> Address:
    address = Address.parse(f"{LOOPBACK}:{text}" if text.isdigit() else text)
    if not address.port:
        raise InputError(f"--http {text} has no port. Write PORT or HOST:PORT.")
    return Address(LOOPBACK, address.port) if address.host == "localhost" else address
