"""Write a simulator's spec and data sets to a folder."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

from ...protocol.errors import InputError, RunError
from ...protocol.table import Table
from ..toml_text import table_lines
from .simulator import Datasets, Simulator

FILES = ("plant.toml", *(f"{name}.csv" for name in Datasets._fields))

_HEADER = "# A simulated plant, written by koopmesh.\n"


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
        spec = _HEADER + "\n".join(table_lines(simulator.document)) + "\n"
        contents = [iter([spec]), *map(_csv, datasets)]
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
    cells = ",%.15g" * len(table.columns) + "\n"
    for time, row in zip(table.times or (), table.values, strict=True):
        yield time + (cells % tuple(row.tolist())).replace("nan", "")
