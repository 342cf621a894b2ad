"""Libraries that only some users install."""

from importlib import import_module
from typing import Any

from torchqmc.errors import InputError


def require(module: str, purpose: str) -> Any:
    """`module`, which the extra `molecules` brings."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}: "
            "install the extra with pip install 'torchqmc[molecules]'."
        ) from None
