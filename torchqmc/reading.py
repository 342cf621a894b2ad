"""Finding a user's file, and telling one that cannot be read just now from one that is damaged."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from torchqmc.errors import InputError

Content = TypeVar("Content")

PAUSES = 0.1, 0.4, 1.5
"""Seconds between the attempts to read a file."""

ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError
_LOCKED = re.compile(r"unable to (\w+ )?lock|file is already open|file locking", re.IGNORECASE)


def user_path(name: str | Path) -> Path:
    """With `~` expanded. As in the shell, a name such as `~draft.xyz` stays as it is if there is no such user."""
    return Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib would raise an error)


def read_patiently(path: Path, read: Callable[[], Content]) -> Content:
    """What `read` returns. It is tried again while a lock or the file system keeps it from `path`.

    An obstacle that lasts ends in an `InputError`. Any other error is passed on, so that the caller can take it for a
    sign of a missing or damaged file.
    """
    pauses = list(PAUSES)
    while True:
        try:
            return read()
        except (OSError, KeyError, RuntimeError) as error:
            if (obstacle := _obstacle(error)) is None:
                raise
            if not pauses or isinstance(error, PermissionError):
                raise InputError(f"Cannot read '{path}', which may well be sound: {obstacle}.") from None
        time.sleep(pauses.pop(0))


def read_if_present(path: Path) -> bytes | None:
    """The bytes of a file, or None if there is no such file. No failure here says anything about its content."""
    try:
        return read_patiently(path, path.read_bytes)
    except ABSENT:
        return None
    except OSError as error:
        raise InputError(f"Cannot read '{path}', which may well be sound: {error}.") from None


def _obstacle(error: Exception) -> str | None:
    """The cause and its cure, if it lies outside the file.

    HDF5 raises an OSError without a number for bad content, and may quote the system's number in any kind of error.
    """
    if isinstance(error, ABSENT):
        return None
    if _LOCKED.search(str(error)):
        return (
            "HDF5 cannot lock it. Close it in the program that has it open, "
            "or set HDF5_USE_FILE_LOCKING=FALSE if the file system has no locks"
        )
    quoted = re.search(r"errno = ([1-9]\d*)", str(error))
    number = getattr(error, "errno", None) or (quoted and int(quoted[1]))
    return f"{os.strerror(number)}. Check its permissions and its file system, and try again" if number else None
