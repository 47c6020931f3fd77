"""Write a study's tables, figures and page. No file appears, or is replaced, until all are complete."""

from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from ...coordinator.recording.run_folder import check_run_destination
from ...coordinator.report.page import page_template
from ...protocol.errors import InputError, RunError
from . import table
from .figures import Picture, draw
from .study import CaseResult

PAGE, TABLE, RUNS = "results.html", "table2.csv", "runs.csv"

_MARK = b'content="koopmesh reproduce"'


def check_destination(folder: Path) -> None:
    """Refuse, before the work, a place that cannot be written or that holds someone else's files."""
    check_run_destination(folder)
    taken = [folder / name for name in (PAGE, TABLE, RUNS) if (folder / name).exists()]
    try:
        ours = not taken or _MARK in (folder / PAGE).read_bytes()
    except OSError:
        ours = False
    if not ours:
        raise InputError(
            f"{taken[0]}: koopmesh reproduce did not write this file, and would replace it. "
            "Move it, or choose another --out."
        )


def write_results(folder: Path, results: Sequence[CaseResult]) -> None:
    plants = table.by_plant(results)
    pictures = [draw(seeds[0]) for seeds in plants]
    contents = {
        PAGE: _page(plants, pictures).encode(),
        TABLE: table.as_csv(table.MethodRow._fields, (row for seeds in plants for row in table.rows(seeds))),
        RUNS: table.as_csv(table.SeedRow._fields, (row for one in results for row in table.seed_rows(one))),
        **{picture.file: picture.png for of_plant in pictures for picture in of_plant},
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".reproduce-", dir=folder) as staging:
            for name, content in contents.items():
                Path(staging, name).write_bytes(content)
            for name in contents:
                Path(staging, name).replace(folder / name)
    except OSError as error:
        raise RunError(
            f"{folder}: cannot write the results: {error.strerror}. Make room, or choose another --out."
        ) from None


def _page(plants: Sequence[Sequence[CaseResult]], pictures: Sequence[Sequence[Picture]]) -> str:
    sections = [
        {
            "rows": table.rows(seeds),
            "samples": seeds[0].samples,
            "mean_rmse": median(result.mean_rmse for result in seeds),
            "pictures": of_plant,
        }
        for seeds, of_plant in zip(plants, pictures, strict=True)
    ]
    template = page_template(__package__, "results.html.jinja", error=table.error_text, base64=_base64)
    return template.render(sections=sections)


def _base64(png: bytes) -> str:
    return b64encode(png).decode()
