"""How many cores a calculation takes."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

from torchqmc.settings import require_count


@contextmanager
def limited_threads(count: int | None) -> Iterator[None]:
    """For torch and BLAS, within the block. None changes nothing."""
    require_count("threads", count)
    if count is None:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        torch.set_num_threads(before)
