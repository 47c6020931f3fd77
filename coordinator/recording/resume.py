"""Save and restore the coordinator's checkpoint, so that a paced run resumes with no lost or repeated row."""

import json
import logging
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...protocol.wire.messages import Offer
from .models import Swap
from .run_folder import ESTIMATES, read_json, write_bytes, writing

FORMAT = 2
FILE = "coordinator.json"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunCheckpoint:
    run: str
    model: str
    offer: Offer
    written: int
    """The last sample that is in estimates.csv."""
    size: int
    """The length of that file. What lies beyond is cut off, and comes again from the members' backlogs."""
    fingerprint: int
    """Tells that file from one that another run has put in its place."""
    tick_time: float
    """When the latest tick came, by this machine's clock."""
    stage: str
    """It is "running", then "ended" once the last row is written, then "closed" once the report is."""
    recorder: dict[str, Any]
    swaps: tuple[Swap, ...] = ()
    """`model` is the one that the run began with, which its roles are given."""


def fingerprint(out: Path, size: int) -> int:
    """A checksum of what ends at `size` in estimates.csv."""
    length = min(size, 4096)
    try:
        with (out / ESTIMATES).open("rb") as file:
            file.seek(size - length)
            return zlib.crc32(file.read(length))
    except OSError:
        return 0


def save_position(state: Path, position: RunCheckpoint) -> None:
    body = json.dumps(vars(position))
    with writing(state):
        state.mkdir(parents=True, exist_ok=True)
    stored = {"format": FORMAT, "crc32": zlib.crc32(body.encode()), "body": body}
    write_bytes(state / FILE, json.dumps(stored).encode())


def load_position(state: Path, out: Path, model: str, run: str) -> RunCheckpoint | None:
    """Where the run in `out` stands, if it can go on. `run` is the only one to accept, unless it is empty."""
    path = state / FILE
    if not path.exists():
        return None
    stored = read_json(path)
    body = stored.get("body")
    intact = isinstance(body, str) and stored.get("crc32") == zlib.crc32(body.encode(errors="replace"))
    if not (isinstance(body, str) and intact and stored.get("format") in range(1, FORMAT + 1)):
        log.warning("%s: the checkpoint is damaged. A new run starts, and the rows so far are kept.", path)
        return None
    fields = json.loads(body)
    offer: list[Any] = [tuple(item) if isinstance(item, list) else item for item in fields.pop("offer")]
    swaps = tuple(Swap(*swap) for swap in fields.pop("swaps", ()))
    position = RunCheckpoint(offer=Offer(*offer), swaps=swaps, **fields)
    if position.model != model or (position.run != run if run else position.stage == "closed"):
        return None
    if fingerprint(out, position.size) != position.fingerprint:
        log.warning(
            "%s does not match its checkpoint. A new run starts, and the file is kept.", out / ESTIMATES
        )
        return None
    return position
