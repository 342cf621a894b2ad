"""The values of a module's tensors, as compiled code reads them."""

from typing import Any, cast

import torch
from torch import Tensor, nn


class Snapshot:
    """Copies of a module's parameters and buffers, which `refresh` compares by value.

    A tensor's version counter would be cheaper, but fused optimisers and writes through `.data` pass it by.

    Attributes:
        version: Grows whenever the copies are renewed.
    """

    def __init__(self, module: nn.Module | None) -> None:
        self._places: list[tuple[dict[str, Any], str]] = []
        for kind in ("parameters", "buffers") if module else ():
            for name, _ in getattr(module, f"named_{kind}")():
                path, _, own = name.rpartition(".")
                self._places.append((getattr(cast(nn.Module, module).get_submodule(path), f"_{kind}"), own))
        self.tensors: list[Tensor] = []
        self.version = 0
        self.refresh()

    def refresh(self) -> None:
        now = [table[name].detach() for table, name in self._places]
        if len(now) != len(self.tensors) or not all(map(_same, now, self.tensors)):
            self.tensors, self.version = [tensor.clone() for tensor in now], self.version + 1


def _same(first: Tensor, second: Tensor) -> bool:
    return first.device == second.device and torch.equal(first, second)
