"""Atomic writes and the lock on an output directory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock


@contextmanager
def replace_atomically(file: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `file` if the block succeeds, and is deleted if not."""
    temporary_file = file.with_name(f".{file.name}.{os.getpid()}.tmp")
    try:
        yield temporary_file
        with temporary_file.open("rb+") as stream:
            os.fsync(stream.fileno())
        temporary_file.replace(file)
    finally:
        temporary_file.unlink(missing_ok=True)


def write_atomically(file: Path, data: bytes) -> None:
    """Replace the content of `file` by `data`, completely or not at all."""
    with replace_atomically(file) as temporary_file:
        temporary_file.write_bytes(data)


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Create `directory` and lock it. The operating system releases the lock of a killed process.

    Raises:
        ValueError: If another process holds the lock.
    """
    directory.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(directory / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing to {directory}. Wait for it, or use another directory."
        ) from None
    with lock:
        yield
