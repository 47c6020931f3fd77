"""Which model made which rows of a run, and the coordinator's copy of one that came by a swap."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...protocol.errors import ModelError
from ...protocol.files import replace_file
from ...protocol.model.packing import unpack_model
from ...protocol.model.plant_model import PlantModel
from .numbers import csv_line
from .run_folder import MODELS, write_bytes


class Swap(NamedTuple):
    id: int
    model: str
    first_row: int
    """Of estimates.csv, counted from 0 below the header."""
    first_time: str
    """That row's first cell."""


def models_used(first: str, swaps: Sequence[Swap]) -> list[dict[str, object]]:
    return [
        {"model": swap.model, "first_row": swap.first_row, "first_time": swap.first_time}
        for swap in (Swap(0, first, 0, ""), *swaps)
    ]


def write_models(out: Path, first: str, swaps: Sequence[Swap]) -> None:
    used = models_used(first, swaps)
    lines = [csv_line(used[0]), *(csv_line(map(str, entry.values())) for entry in used)]
    write_bytes(out / MODELS, "".join(lines).encode())


def keep_copy(state: Path, swap: int, packed: bytes) -> None:
    try:
        replace_file(_copy(state, swap), packed, durable=True)
    except OSError as error:
        raise ModelError(f"The coordinator cannot keep it in {state}: {error.strerror}. Make room.") from None


def load_copy(state: Path, swap: int) -> PlantModel:
    path = _copy(state, swap)
    try:
        return unpack_model(path.read_bytes(), str(path))
    except OSError as error:
        raise ModelError(f"{path} cannot be read ({error.strerror}).") from None


def remove_copies(state: Path, but: int) -> None:
    with suppress(OSError):
        for path in set(state.glob("swap-*.model")) - {_copy(state, but)}:
            path.unlink()


def _copy(state: Path, swap: int) -> Path:
    return state / f"swap-{swap}.model"
