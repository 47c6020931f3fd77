"""Draft a plant spec from recorded data."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import DataError, InputError, suggest
from ...protocol.spec.data_options import parse_data_options
from ...protocol.spec.duration import parse_duration
from ...protocol.spec.plant_spec import PlantSpec
from ...protocol.spec.section import Section
from ...protocol.spec.spec_file import parse_spec
from ...protocol.table import Table
from ..history import read_everything
from ..history.cells.names import fold, listing, locate
from ..toml_text import inline
from .proposal import propose
from .render import advice, listed, render
from .sentinels import find_sentinels

__all__ = ["Draft", "draft_spec"]


@dataclass(frozen=True)
class Draft:
    text: str
    spec: PlantSpec
    remarks: tuple[str, ...]
    """What the reader set aside, and what the user has yet to settle."""


def draft_spec(
    paths: Sequence[Path],
    inputs: Sequence[str] = (),
    sensors: Sequence[str] = (),
    data: Mapping[str, Any] | None = None,
    sample_period: str | float | None = None,
    split: bool = False,
) -> Draft:
    """`inputs` and `sensors` hold names, lists of them with commas, or patterns such as TI*.

    `data` holds keys of the [data] table. With `split`, a small plant is split too.
    """
    data = dict(data or {})
    table, learned = _read(paths, data, sample_period)
    inputs, sensors = _columns(table, inputs, "--inputs"), _columns(table, sensors, "--sensors")
    for name in set(inputs) & set(sensors):
        raise InputError(f"{name!r} is among both --inputs and --sensors. Give it one role.")
    sentinels, suspects = find_sentinels(table.values)
    declared = []
    if sentinels:
        data["missing"] = [*listed(data.get("missing", [])), *sentinels]
        declared = [
            f"Took {inline(sentinels)} to stand for no reading, and listed it as `missing` under [data]. "
            "Remove it there if it is a real value."
        ]
    # Only now is it known which columns hold their value between readings.
    if sentinels or any(np.isnan(table.select([name])).any() for name in inputs):
        table, learned = _read(paths, data, sample_period, inputs)
    table = replace(table, notes=(*declared, *table.notes))
    proposal = propose(table, inputs, sensors, suspects, split)
    name = "".join(filter(str.isprintable, Path(paths[0]).stem))
    text = render(name, proposal, table, {**learned, **data})
    left_out = [f"Left out ({reason}): {listing(names)}." for reason, names in proposal.left_out.items()]
    return Draft(
        text, parse_spec(tomllib.loads(text), "the draft"), (*table.notes, *left_out, *advice(proposal))
    )


def _read(
    paths: Sequence[Path], data: Mapping[str, Any], period: str | float | None, inputs: Sequence[str] = ()
) -> tuple[Table, Mapping[str, Any]]:
    given = Section({"data": data, "sample_period": period}, "the command line")
    options, seconds = parse_data_options(given), parse_duration(given, "sample_period")
    return read_everything(paths, options=options, period=seconds, inputs=inputs)


def _columns(table: Table, arguments: Sequence[str], flag: str) -> list[str]:
    """The table's own spellings."""
    columns: list[str] = []
    for argument in arguments:
        whole = locate([argument], table.columns, table.source)
        for word in [argument] if whole else filter(None, map(str.strip, argument.split(","))):
            found = [table.columns[i] for i in locate([word], table.columns, table.source).values()]
            found = found or [name for name in table.columns if fnmatchcase(fold(name), fold(word))]
            if not found:
                raise DataError(
                    f"{table.source}: {flag}: there is no column {word!r}. {suggest(word, table.columns)}"
                )
            columns += found
    return list(dict.fromkeys(columns))
