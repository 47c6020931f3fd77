"""Save and restore an agent's estimator. Without a checkpoint, it restarts from its prior."""

import hashlib
import io
import logging
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...protocol.arrays import Arrays
from ...protocol.files import replace_file
from .stepper import Stepper

FORMAT = 2
_STAMP, _NUMBER = ".stamp", ".number"

log = logging.getLogger(__name__)


def agent_file(folder: Path, agent: str, ending: str) -> Path:
    # A subsystem's name need not be fit for a file's.
    return folder / f"agent-{hashlib.sha256(agent.encode()).hexdigest()[:16]}{ending}"


def remove_checkpoints(folder: Path, agent: str, but: Collection[int]) -> None:
    """Those of the models that came by other swaps than these."""
    kept = {agent_file(folder, agent, f"-{swap}.npz") for swap in but}
    with suppress(OSError):
        for path in set(folder.glob(agent_file(folder, agent, "-*.npz").name)) - kept:
            path.unlink()


class Checkpoint:
    def __init__(self, folder: Path, agent: str, run: str, model: str, swap: int = 0) -> None:
        self.path = agent_file(folder, agent, f"-{swap}.npz" if swap else ".npz")
        self._agent = agent
        self._stamps = [f"{version} {run} {model}" for version in range(1, FORMAT + 1)]
        self._failing = False

    def save(self, stepper: Stepper) -> None:
        """Replace the file atomically. Failing to does not stop the estimation."""
        arrays: Arrays = {
            **stepper.snapshot(),
            _STAMP: np.array(self._stamps[-1]),
            _NUMBER: np.array(stepper.number),
        }
        np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(self.path, content.getvalue())
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning(
                    "%s: agent %s cannot write its checkpoint: %s. It goes on estimating; make room there.",
                    *(self.path, self._agent, error.strerror),
                )
            self._failing = True

    def restore(self, stepper: Stepper) -> bool:
        """Load the checkpoint, if there is one of this run. If damaged, False: discard `stepper`."""
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            if str(arrays.pop(_STAMP)) in self._stamps:
                stepper.restore(int(arrays.pop(_NUMBER)), arrays)
        except (FileNotFoundError, NotADirectoryError):
            pass
        except Exception as error:  # zipfile, zlib and numpy each have their own errors for a damaged file.
            log.warning(
                "%s: the checkpoint is damaged (%s). Agent %s starts afresh from its neighbours.",
                *(self.path, error, self._agent),
            )
            return False
        return True
