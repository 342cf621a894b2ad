"""The compiler's cache on disk, and a temporary one where that cannot be used."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from torch._inductor.runtime.cache_dir_utils import default_cache_dir

Built = TypeVar("Built")

VARIABLE = "TORCHINDUCTOR_CACHE_DIR"
LEAST_ROOM = 1 << 20
"""Bytes. With less, no kernel can be stored."""

_FAULTS: dict[str, str] = {}
"""The folders in which compiling failed although it succeeded elsewhere, and why."""


@contextmanager
def usable_cache() -> Iterator[None]:
    """Within the block, torch finds a cache that it can use, and afterwards the environment is as it was.

    Even an uncompiled run needs this, because torch makes the folder on importing what its optimisers use.
    """
    folder = _configured()
    with _pointing_at((_temporary() or os.sep) if _fault_of(folder) else folder):
        yield
