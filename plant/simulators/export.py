"""Write a simulator's spec and data sets to a folder."""

import json
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...protocol.errors import InputError, RunError
from ...protocol.table import Table
from .simulator import Datasets, Simulator

FILES = ("plant.toml", *(f"{name}.csv" for name in Datasets._fields))

_HEADER = "# A simulated plant, written by koopmesh.\n"
_WIDEST_INLINE_TABLE = 80


def write_datasets(simulator: Simulator, folder: str | PathLike[str]) -> Datasets:
    """Write `FILES`, and return the data. No file appears, or is replaced, until all four are complete."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_foreign_files(folder)
        staging = TemporaryDirectory(prefix=".simulate-", dir=folder)
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: cannot write into this folder: {cause}. Choose another --out.") from None
    with staging:
        datasets = simulator.datasets()
        contents = [iter([_HEADER, *_toml(simulator.document)]), *map(_csv, datasets)]
        try:
            for name, lines in zip(FILES, contents, strict=True):
                with Path(staging.name, name).open("w", encoding="utf-8", newline="") as file:
                    file.writelines(lines)
            for name in FILES:
                Path(staging.name, name).replace(folder / name)
        except OSError as error:
            raise RunError(f"{folder}: cannot write the data sets: {error.strerror}.") from None
    return datasets


def _refuse_foreign_files(folder: Path) -> None:
    """These names are just what users call their own spec and history."""
    present = [folder / name for name in FILES if (folder / name).exists()]
    spec = folder / FILES[0]
    if present and not (spec.is_file() and spec.read_text("utf-8", "replace").startswith(_HEADER)):
        raise InputError(
            f"{present[0]}: a simulator did not write this file, and would replace it. "
            "Move it, or choose another --out."
        )


def _csv(table: Table) -> Iterator[str]:
    yield ",".join(("time", *table.columns)) + "\n"
    line = "%s" + ",%.15g" * len(table.columns) + "\n"
    for time, row in zip(table.times or (), table.values, strict=True):
        yield line % (time, *row.tolist())


def _toml(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    """Lines as a person would write them. tomli-w gives each item of a list a line of its own."""
    nested = {
        key: value
        for key, value in table.items()
        if isinstance(value, Mapping) and (len(path) < 2 or len(_inline(value)) > _WIDEST_INLINE_TABLE)
    }
    if path and len(nested) < len(table):
        yield f"\n[{'.'.join(path)}]\n"
    yield from (f"{key} = {_inline(value)}\n" for key, value in table.items() if key not in nested)
    for key, value in nested.items():
        yield from _toml(value, (*path, key))


def _inline(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value) if isinstance(value, str) else str(value)
