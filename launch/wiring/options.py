"""Options that several commands share. Each group is one value, which can be turned back into flags."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from ...protocol.spec.plant_spec import METHODS, SOLVERS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

PATH = click.Path(path_type=Path, readable=False)


class _Amount(click.FloatRange):
    """click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "x>0" if self.min_open else "x>=0"


POSITIVE = _Amount(0, min_open=True)
COUNT = click.IntRange(min=1)


@dataclass(frozen=True)
class Group:
    def flags(self) -> list[str]:
        given = {f.name.replace("_", "-"): getattr(self, f.name) for f in fields(self)}
        return [
            f"--{name}" if value is True else f"--{name}={value}"
            for name, values in given.items()
            for value in (values if isinstance(values, tuple) else [values])
            if value is not None and value is not False
        ]


def group(parameter: str, kind: type[Group], *options: Decorator) -> Decorator:
    """A decorator that adds `options` to a command, and hands them to it as `parameter`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gathered(**given: Any) -> Any:
            value = kind(**{f.name: given.pop(f.name) for f in fields(kind) if f.name in given})
            return command(**given, **{parameter: value})

        decorated: Callable[..., Any] = gathered
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


@dataclass(frozen=True)
class EstimatorOptions(Group):
    """Keys of the spec's [estimator] table. None leaves one as it is."""

    method: str | None = None
    horizon: int | None = None
    overlap: int | None = None
    iterations: int | None = None
    solver: str | None = None


estimator_options = group(
    "estimator",
    EstimatorOptions,
    click.option("--method", type=click.Choice(METHODS), help="The estimator.  [default: the spec's]"),
    click.option("--horizon", type=click.IntRange(1, 100), metavar="N", help="The window, in samples."),
    click.option("--overlap", type=click.IntRange(0, 10_000), metavar="N", help="A region's reach, in hops."),
    click.option(
        "--iterations", type=click.IntRange(1, 100_000), metavar="N", help="iterative: rounds a sample."
    ),
    click.option("--solver", type=click.Choice(SOLVERS), help="The QP solver for active bounds."),
)


@dataclass(frozen=True)
class SimulatorOptions(Group):
    seed: int | None = None
    units: int | None = None
    noise: str | None = None
    irrigation: str | None = None


simulator_options = group(
    "simulator",
    SimulatorOptions,
    click.option("--seed", type=int, metavar="N", help="Seeds the simulator.  [default: 0]"),
    click.option("--units", type=int, metavar="N", help="chain: the number of reactors."),
    click.option("--noise", metavar="rate|state", help="cstr, chain: what disturbances add to."),
    click.option("--irrigation", metavar="periodic|irregular", help="soil: the schedule."),
)


@dataclass(frozen=True)
class PaceOptions(Group):
    period: float | None = None
    speed: float | None = None
    lockstep: bool = False
    deadline: float | None = None
    samples: int | None = None

    def __post_init__(self) -> None:
        if (self.period is not None) + (self.speed is not None) + self.lockstep > 1:
            raise click.UsageError("Give only one of --period, --speed and --lockstep.")
        if self.deadline and not self.paced:
            raise click.UsageError("A lockstep run has no deadline. Leave out --deadline.")

    @property
    def paced(self) -> bool:
        return not self.lockstep and self.period != 0


pace_options = group(
    "pace",
    PaceOptions,
    click.option("--period", type=_Amount(0), metavar="SECONDS", help="Wall time a sample. 0 is --lockstep."),
    click.option("--speed", type=POSITIVE, metavar="X", help="Run X times as fast as the plant's own clock."),
    click.option("--lockstep", is_flag=True, help="Run as fast as possible, and lose nothing."),
    click.option(
        "--deadline", type=POSITIVE, metavar="SECONDS", help="How long an agent waits for its peers."
    ),
    click.option("--samples", type=COUNT, metavar="N", help="Stop after N samples."),
)

patience_option = click.option(
    "--patience",
    type=POSITIVE,
    metavar="SECONDS",
    help="How long to wait for a process that makes no progress.",
)


@dataclass(frozen=True)
class LocalOptions(Group):
    agents_per_process: int = 1
    patience: float | None = None


local_options = group(
    "local",
    LocalOptions,
    click.option(
        "--agents-per-process", type=COUNT, default=1, metavar="N", help="Let agents share processes."
    ),
    patience_option,
)


@dataclass(frozen=True)
class SpecOptions(Group):
    """What replaces the parts of a model's spec that say where its columns come from."""

    data: tuple[str, ...] = ()
    tags: Path | None = None


_data = click.option(
    "--data", multiple=True, metavar="KEY=VALUE", help="Set a key of the spec's [data] table. Repeatable."
)
_tags = click.option(
    "--tags", type=PATH, metavar="PLANT.toml", help="Take the tag mapping from here.  [default: the model's]"
)
data_options = group("settings", SpecOptions, _data)
tags_options = group("settings", SpecOptions, _tags)
spec_options = group("settings", SpecOptions, _data, _tags)


@dataclass(frozen=True)
class OutputOptions(Group):
    http: str | None = None
    serve_opcua: str | None = None
    publish: tuple[str, ...] = ()
    record: Path | None = None


http_option = click.option(
    "--http", metavar="[HOST:]PORT", help="Serve the dashboard, on loopback by default."
)
output_options = group(
    "outputs",
    OutputOptions,
    http_option,
    click.option("--serve-opcua", metavar="[HOST:]PORT", help="Serve the estimates as OPC UA nodes."),
    click.option(
        "--publish",
        multiple=True,
        metavar="URL",
        help="Send the estimates to this MQTT broker or OPC UA server.",
    ),
    click.option("--record", type=PATH, metavar="FILE", help="Append the samples to a CSV, for a replay."),
)

in_process_option = click.option("--in-process", is_flag=True, help="Do it all in this one process.")

source_option = click.option(
    "--source",
    "sources",
    required=True,
    multiple=True,
    metavar="SOURCE",
    help="opc.tcp://…, mqtt://…, mqtts://…, cstr, soil, chain, or a data file. Repeat it for several files.",
)
