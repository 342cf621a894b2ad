import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from torchqmc.io import entries

LEAVES = st.one_of(
    st.none(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    arrays.arrays(
        st.sampled_from([np.int64, np.float32]), arrays.array_shapes(min_dims=0, min_side=0), elements=st.integers(0, 9)
    ),
)


@given(
    st.recursive(
        LEAVES,
        lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(st.integers() | st.text(), inner),
        max_leaves=8,
    )
)
def test_plain_data_survives_the_file(value):
    entry, tensor = entries.Entry("any"), torch.arange(24.0).view(2, 3, 4).permute(1, 2, 0)
    entry.state = entry.arrays.describe([value, tensor])
    again, _ = entries.decode(entries.encode(entry, 1, {}))
    plain, strided = again.arrays.rebuild(again.state)
    assert repr(plain) == repr(value)
    assert (torch.equal(strided, tensor), strided.stride()) == (True, tensor.stride())
