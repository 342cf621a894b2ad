"""Hints to the compiler."""

import torch
from torch import Tensor


def keep(tensor: Tensor) -> Tensor:
    """Have a compiled kernel store `tensor`, last axis contiguous, and not recompute it at each use.

    The compiler inlines small expressions into their consumers. Where a consumer broadcasts, that repeats
    the work once per element of the larger result. A strided view needs real storage, which stops it.
    """
    if not torch.compiler.is_compiling():
        return tensor
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())
