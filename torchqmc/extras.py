"""Libraries that only some users install."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from torchqmc.errors import InputError

_AFTER_IMPORT: ContextVar[Callable[[], None]] = ContextVar("after_import", default=lambda: None)


def require(module: str, purpose: str) -> Any:
    """`module`, which the extra `molecules` brings."""
    new = module not in sys.modules
    try:
        library = import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            "install the extra with pip install 'torchqmc[molecules]'."
        ) from None
    if new:
        _AFTER_IMPORT.get()()
    return library


@contextmanager
def after_each_import(action: Callable[[], None]) -> Iterator[None]:
    """Within the block, `action` follows the loading of each library, which may bring threads of its own."""
    token = _AFTER_IMPORT.set(action)
    try:
        yield
    finally:
        _AFTER_IMPORT.reset(token)
