"""When and how `torch.compile` is used."""

import os
import shutil
import sys
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch

from torchqmc.settings import require_choice

Output = TypeVar("Output")

WORTHWHILE_WORK = 5e6
"""Electron moves that take about as long uncompiled as compiling does. A count, unlike a timing, makes the
same choice every time, which keeps seeded runs reproducible."""

_ARGUMENTS: dict[str, Any] = {"fullgraph": True, "dynamic": False, "recompile_limit": 256}
_OPTIONS: dict[str, Any] = {
    "size_asserts": False,
    "assert_indirect_indexing": False,  # every index is built from a table or clamped
    "unroll_reductions_threshold": 10,
    "cpp.enable_floating_point_contract_flag": "fast",
}


class Compiler:
    """Compiles kernels once a run's work repays it, and falls back to plain torch where it cannot.

    Attributes:
        active: Whether kernels run compiled from now on.
    """

    def __init__(self, mode: bool | str) -> None:
        self.mode = str(mode).lower()
        require_choice("compile", self.mode, ("auto", "true", "false"))
        self.active = False
        self.warnings: list[str] = []

    def expect(self, work: float) -> None:
        """Announce how many electron moves lie ahead."""
        if self.mode == "true" or (self.mode == "auto" and work >= WORTHWHILE_WORK):
            self.active = True
            if not _has_cxx_compiler():
                self._give_up("No C++ compiler was found")

    def kernel(self, function: Callable[..., Output]) -> Callable[..., Output]:
        """`function`, which must be pure, in whichever form is active when it is called."""

        @cache
        def compiled() -> Callable[..., Output]:
            return torch.compile(function, options=_OPTIONS, **_ARGUMENTS)

        def run(*arguments: Any) -> Output:
            if self.active:
                try:
                    return compiled()(*arguments)
                except torch._dynamo.exc.BackendCompilerFailed as error:
                    self._give_up(f"Compiling failed ({str(error).splitlines()[0]})")
            return function(*arguments)

        return run

    def _give_up(self, reason: str) -> None:
        self.mode, self.active = "false", False
        self.warnings.append(f"{reason}, so the run goes on uncompiled and several times slower.")
        warnings.warn(self.warnings[-1], RuntimeWarning, stacklevel=2)


def _has_cxx_compiler() -> bool:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None
