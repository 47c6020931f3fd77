"""LabVIEW measurement files (.lvm): segments of samples, each under a block of keys and values."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from ....protocol.errors import DataError
from ..cells.cell_types import CellType, cell_type
from ..cells.sheet import as_text
from ..layout.first_row import NumberedRow

SIGNATURE = "LabVIEW Measurement"


def plain_rows(source: str, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
    """One header, and the samples with their time in seconds, which a file may give as a start and a step."""
    keys: dict[str, list[str]] = {}
    first: dict[str, list[str]] = {}
    header: list[str] = []
    count, total, start, step, shift, in_data = 0, 0, 0.0, 1.0, 0.0, False
    for line, cells in rows:
        key = cells[0].strip() if cells else ""
        if not any(cells):
            continue
        if key == "X_Value":
            first = first or dict(keys)
            count, in_data, shift = 0, True, _shift(first, keys)
            start, step = _number(keys, "X0", 0.0), _number(keys, "Delta_X", 1.0)
            blank = keys.get("X_Columns") == ["No"]
            if blank and len(set(keys.get("Delta_X", ()))) > 1:
                raise DataError(
                    f"{source}: line {line}: the channels have different rates and no time of their own. "
                    "Save the file with one X value column per channel."
                )
            # LabVIEW writes a step of 1 where it knows none.
            timed = keys.get("X_Dimension", ["Time"])[:1] == ["Time"] and not (blank and step == 1)
            names = [("time (s)" if timed else "sample") if cell == key else cell for cell in cells]
            if not timed:
                shift, start, step = 0.0, 0.0, 1.0
            if names != header:
                header, total = names, 0
                yield line, header
        elif key and cell_type(key) is not CellType.NUMBER:
            keys[key], in_data = [cell.strip() for cell in cells[1:] if cell.strip()], False
        elif in_data:
            cells = cells + [""] * (len(header) - len(cells))
            if not key:
                time = start + shift + count * step if header[0] != "sample" else total
                cells[0] = _spelled(time, keys)
            elif shift:
                for i, name in enumerate(header):
                    if name == header[0]:
                        with suppress(ValueError):
                            cells[i] = _spelled(float(cells[i].replace(",", ".")) + shift, keys)
            count, total = count + 1, total + 1
            yield line, cells


def _spelled(time: float, keys: dict[str, list[str]]) -> str:
    text = as_text(round(float(time), 9))
    return text.replace(".", ",") if keys.get("Decimal_Separator") == [","] else text


def _number(keys: dict[str, list[str]], key: str, default: float) -> float:
    try:
        return float(keys[key][0].replace(",", "."))
    except (LookupError, ValueError):
        return default


def _shift(first: dict[str, list[str]], keys: dict[str, list[str]]) -> float:
    """Seconds since the first segment, for one that counts its time afresh."""
    if _number(first, "X0", 0.0) != _number(keys, "X0", 0.0):
        return 0.0
    try:
        begun, now = (
            datetime.fromisoformat(f"{block['Date'][0].replace('/', '-')}T{block['Time'][0]}")
            for block in (first, keys)
        )
        return (now - begun).total_seconds()
    except (LookupError, ValueError, TypeError):
        return 0.0
