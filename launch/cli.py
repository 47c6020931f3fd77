"""The `koopmesh` command. Each subcommand is imported only when it is used, so that start-up stays short."""

import logging
import os
import sys
from importlib import import_module

import click

from ..protocol.errors import InputError, KoopmeshError

COMMANDS = {
    "demo": "Simulate a plant, learn it, estimate it and write a report.",
    "simulate": "Write a simulated plant's spec and data.",
    "init": "Draft a plant spec from recorded data.",
    "identify": "Learn the subsystem models from recorded data.",
    "estimate": "Replay recorded data through a model.",
    "run": "Estimate live, from a simulator or a file.",
    "deploy": "Write files and keys for Compose, Swarm or Kubernetes.",
    "reproduce": "Run the paper's case studies, and draw its figures and table.",
    "status": "Show the agents of a running system.",
    "health": "Check that a role is alive, as a container's health check.",
    "agent": "Run agents alone, as in a container.",
    "plant": "Run the source of samples alone.",
    "coordinator": "Run the coordinator alone.",
}
"""Command NAME is the attribute NAME of commands/NAME.py. Its summary is here so that --help imports none."""

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f".commands.{cmd_name}", __package__), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            sys.exit(130)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="koopmesh")
def cli() -> None:
    """Learn Koopman subsystem models from plant history, and estimate hidden states by distributed MHE."""


def main() -> None:
    # The matrices are small and the parallelism is between processes. BLAS reads these when numpy loads.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    log = logging.getLogger("koopmesh")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    try:
        cli(prog_name="koopmesh")
    except KoopmeshError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
