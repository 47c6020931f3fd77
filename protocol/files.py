"""Replace a file in one step, so that a reader finds either the old content or the new."""

import os
from pathlib import Path


def replace_file(path: Path, content: bytes, *, private: bool = False, durable: bool = False) -> None:
    """Write a temporary file and rename it to `path`. Only the owner can ever read a `private` file.

    A `durable` file is flushed to the disk before the rename, and is safe against a second writer. Any other
    temporary file has a fixed name, so that killed processes leave at most one behind.
    """
    temporary = path.with_name(f".{path.name}.{os.getpid() if durable else 'new'}")
    temporary.unlink(missing_ok=True)
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        with open(descriptor, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(descriptor)
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
