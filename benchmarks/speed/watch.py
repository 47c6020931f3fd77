"""What a command's processes cost, seen from outside through Linux's /proc."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .plants import COMMAND


@contextmanager
def running(*arguments) -> Iterator[subprocess.Popen]:
    """A koopmesh command, which is stopped on leaving if it has not ended."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*COMMAND, *map(str, arguments)], **quiet) as process:
        try:
            yield process
        finally:
            process.terminate()


def children(pid: int) -> Iterator[tuple[int, str]]:
    """Each child's id and command line."""
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((folder / "stat").read_text().rpartition(")")[2].split()[1]) == pid:
                yield int(folder.name), (folder / "cmdline").read_text().replace("\0", " ")


def peak_megabytes(pid: int) -> float:
    """0 once it has ended."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    return 0.0


def cpu_seconds(pid: int) -> float:
    """Of all its threads."""
    return (
        sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )
