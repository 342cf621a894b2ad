"""A run's folder, and writing into it safely."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from torchqmc.errors import InputError
from torchqmc.reading import user_path

LOCK, PARTIAL = ".lock", ".partial"
LEFTOVERS = LOCK, PARTIAL, "member.json"
"""Of a run that ended before it had begun."""


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(not p.name.endswith(LEFTOVERS) for p in folder.iterdir())):
        raise InputError(
            f"'{folder}' exists and is not an empty folder: nothing is overwritten, so resume it or choose another."
        )


def claim_folder(output: str | None, label: str) -> Path:
    """Make `output`, or a new folder under `runs/`."""
    try:
        if output is not None:
            folder = user_path(output)
            require_unused(folder)
            folder.mkdir(parents=True, exist_ok=True)
            return folder
        name = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
        for attempt in itertools.count(1):
            folder = Path("runs", name if attempt == 1 else f"{name}_{attempt}")
            if _make_new(folder):
                break
        return folder
    except OSError as error:
        raise InputError(f"Cannot make the folder '{error.filename}': {error.strerror}.") from None


def _make_new(folder: Path) -> bool:
    folder.parent.mkdir(exist_ok=True)
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock when its process ends, however it does."""
    lock = FileLock(folder / LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing to '{folder}': wait for it, or choose another output.") from None
    try:
        yield
    finally:
        lock.release()


def write_whole(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


@contextmanager
def replacing(path: Path, previous: Path | None = None) -> Iterator[BinaryIO]:
    """`path` changes only once the whole file is on the disk. What it held may be kept as `previous`."""
    temporary = path.with_name(f".{path.name}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if previous and path.exists():
            path.replace(previous)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
