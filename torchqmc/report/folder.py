"""A run's folder, and writing into it safely."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from torchqmc.errors import InputError

CONFIGURATION = "config.yaml"


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"'{folder}' exists and is not an empty folder: choose another output, as nothing is overwritten."
        )


def claim_folder(output: str | None, label: str) -> Path:
    """Make `output`, or a new folder under `runs/`."""
    try:
        if output is not None:
            folder = Path(output).expanduser()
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


def write_configuration(folder: Path, text: str) -> None:
    """The first file of a run. Of two runs that start in one folder at once, only one can create it."""
    try:
        with (folder / CONFIGURATION).open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"Another run has taken '{folder}': choose another output.") from None


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path that replaces `path` only once it has been written in full."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
