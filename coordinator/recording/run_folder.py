"""The files of one run, written so that no failure harms an earlier result.

Rows go to estimates.partial.csv until that is promoted to estimates.csv. With no earlier result, or in a
paced run, this happens as soon as the first rows are on disk. Otherwise it happens when the run has finished.
Only a finished replay, which can be computed again, is ever overwritten. Anything else moves to earlier-N.
"""

import fcntl
import json
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson

from ...protocol.errors import InputError, RunError
from ...protocol.files import replace_file

ESTIMATES, SUMMARY, REPORT, STATUS = "estimates.csv", "summary.json", "report.html", "status.json"
MODELS = "models.csv"
PARTIAL = "estimates.partial.csv"
CHECKPOINTS = ".checkpoints"
STATUS_FORMAT = 1

_STAGING = ".koopmesh-finishing-"
_RESULTS = (ESTIMATES, SUMMARY, REPORT, MODELS)

log = logging.getLogger(__name__)


def check_run_destination(folder: Path) -> None:
    """Refuse a place where a run cannot be written, before any work is done."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: this is a file, and a run is a folder. Choose another --out.")
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{nearest}: no permission to write here. Choose another --out.")
        if (folder / STATUS).exists() and "agents" not in read_json(folder / STATUS):
            raise InputError(
                f"{folder / STATUS}: koopmesh did not write this. Move it or choose another --out."
            )
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Choose another --out.") from None


def read_json(path: Path) -> dict[str, Any]:
    """Empty if the file is missing or holds no JSON object."""
    with suppress(OSError, ValueError, RecursionError):
        if isinstance(document := json.loads(path.read_bytes()), dict):
            return document
    return {}


def write_json(path: Path, document: object) -> None:
    """Replace the file in one step."""
    write_bytes(path, (json.dumps(document, indent=2, ensure_ascii=False) + "\n").encode())


def new_status(run: str, state: str, **members: object) -> dict[str, Any]:
    return {"format": STATUS_FORMAT, "run": run, "state": state, **members}


def write_status(folder: Path, status: Mapping[str, Any]) -> None:
    """As `write_json`, whose encoder is too slow for a large plant's status twice a second."""
    layout = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    write_bytes(folder / STATUS, orjson.dumps({**status, "updated": time.time()}, option=layout))


def write_bytes(path: Path, content: bytes) -> None:
    with writing(path):
        replace_file(path, content)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"{path}: cannot write: {error.strerror}. Make room, or choose another --out. "
            "Earlier results and the rows written so far are intact."
        ) from None


class RunFolder:
    def __init__(self, path: Path, paced: bool, resume_at: int = 0) -> None:
        """`resume_at` is the length of an estimates.csv to go on with."""
        self.path, self.size = path, resume_at
        self._paced = paced
        self._promoted = resume_at > 0
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
            try:
                self._take_lock()
                self._file = self.estimates.open("r+b" if resume_at else "wb", buffering=0)
                self._file.truncate(resume_at)
            except BaseException:
                os.close(self._lock)
                raise

    @property
    def estimates(self) -> Path:
        return self.path / (ESTIMATES if self._promoted else PARTIAL)

    def append(self, text: str) -> None:
        """Add whole lines: all of them, or none."""
        data, done = text.encode(errors="replace"), 0
        with writing(self.estimates):
            try:
                while done < len(data):
                    done += os.pwrite(self._file.fileno(), data[done:], self.size + done)
                if self._paced:
                    os.fsync(self._file.fileno())
            except OSError:
                self._file.truncate(self.size)
                raise
            if not self.size and (self._paced or not self._earlier()):
                self._promote()
            self.size += done

    def conclude(self, complete: bool, write: Callable[[Path], None]) -> bool:
        """Have the summary and report written, unless they would stand beside an earlier run's rows."""
        if not (self._promoted or complete):
            return False
        for leftover in self.path.glob(f"{_STAGING}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        with writing(self.path), TemporaryDirectory(prefix=_STAGING, dir=self.path) as staging:
            write(Path(staging))
            if not self._promoted:
                self._promote()
            for name in (REPORT, SUMMARY):
                Path(staging, name).replace(self.path / name)
        return True

    def close(self) -> None:
        self._file.close()
        if not self.size:
            with suppress(OSError):
                (self.path / PARTIAL).unlink()
        os.close(self._lock)

    def _take_lock(self) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self.path}: another run is writing here. Stop it or choose another --out."
            ) from None
        except OSError:
            log.debug("%s is on a file system without locks.", self.path)

    def _earlier(self) -> list[Path]:
        return [self.path / name for name in _RESULTS if os.path.lexists(self.path / name)]

    def _promote(self) -> None:
        summary = read_json(self.path / SUMMARY)
        replaceable = not self._paced and summary.get("lockstep") is True and summary.get("complete") is True
        if (earlier := self._earlier()) and not replaceable:
            aside = next(path for n in count(1) if not os.path.lexists(path := self.path / f"earlier-{n}"))
            aside.mkdir()
            for path in earlier:
                path.rename(aside / path.name)
            log.info("The earlier result is now in %s.", aside)
        (self.path / PARTIAL).replace(self.path / ESTIMATES)
        self._promoted = True
