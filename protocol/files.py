"""Replacing a file in one step, so that a reader, or a restart, finds the old content or the new."""

import os
from pathlib import Path


def replace_file(path: Path, content: bytes, *, private: bool = False, durable: bool = False) -> None:
    """No one else can read a `private` file, not even for a moment.

    A `durable` one is on the disk before it replaces anything, and withstands a second writer. Any other
    is drafted under a fixed name, so that killed processes cannot leave drafts to pile up.
    """
    draft = path.with_name(f".{path.name}.{os.getpid() if durable else 'new'}")
    draft.unlink(missing_ok=True)
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        with open(descriptor, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(descriptor)
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
