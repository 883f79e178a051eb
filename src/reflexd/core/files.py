"""Writing files without ever leaving half of one."""

import os
from pathlib import Path

from reflexd.core.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step, so that a failure leaves what was there."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose a writable place with free space."
        ) from error
