import torch
from hypothesis import given
from hypothesis import strategies as st

from torchqmc.runtime.chunks import in_chunks


@given(st.integers(1, 200), st.integers(1, 64))
def test_chunks_have_one_shape_and_the_whole_result(walkers, size):
    values, shapes = torch.arange(2.0 * walkers).reshape(2, walkers), set()

    def kernel(part, scale):
        shapes.add(part.shape)
        return part.sum(0), (part * scale,)

    total, (scaled,) = in_chunks(kernel, size, (values,), 3)
    assert len(shapes) == 1
    assert torch.equal(total, values.sum(0))
    assert torch.equal(scaled, 3 * values)
