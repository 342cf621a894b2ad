"""The device, random numbers and monitor that one calculation uses throughout."""

import ctypes
import sys
from functools import cache
from typing import TypedDict

import numpy as np
import torch

from torchqmc.errors import InputError
from torchqmc.runtime.compiler import Compiler
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import require_count


class RuntimeOptions(TypedDict, total=False):
    """Keywords that every sampling call accepts; see `Runtime`."""

    seed: int | None
    device: str | torch.device
    compile: bool | str
    monitor: Monitor


class Runtime:
    """How a calculation runs. No global random state is read or changed.

    Args:
        seed: Equal seeds give equal results on the same machine and threads. By default a fresh one.
        device: "cpu", "cuda" or "cuda:N".
        compile: True, False, or "auto" to compile only where the run repays it.
    """

    def __init__(
        self,
        seed: int | None = None,
        device: str | torch.device = "cpu",
        compile: bool | str = "auto",
        monitor: Monitor | None = None,
    ) -> None:
        require_count("seed", seed, least=0)
        self.device = _checked_device(device)
        self.compiler = Compiler(compile)
        self.monitor = monitor or Monitor()
        self.seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
        on_device, on_host = np.random.SeedSequence(self.seed).generate_state(2, np.uint64).tolist()
        self.generator = torch.Generator(self.device).manual_seed(on_device)
        self.host_generator = torch.Generator().manual_seed(on_host)
        _reuse_freed_memory()


def _checked_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"Unknown device '{name}': use cpu, cuda or cuda:N.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(f"The device '{name}' is absent: torch finds {torch.cuda.device_count()} CUDA devices here.")
    return device


@cache
def _reuse_freed_memory() -> None:
    """Stop glibc from returning each step's temporaries to the system, only to fault them in again."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        trim_threshold, mmap_threshold = -1, -3
        libc.mallopt(mmap_threshold, 32 << 20)
        libc.mallopt(trim_threshold, 512 << 20)
