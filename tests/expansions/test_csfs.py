import numpy as np
import pytest
from pyscf import fci

from torchqmc.expansions.csfs import csfs_of
from torchqmc.expansions.expansion import Expansion


def test_spin_adapted_sums_have_their_spin():
    sums = csfs_of(((1,), (0, 2, 3, 4, 5)), spin=1)
    assert len(sums) == 5
    expansion = Expansion.of_csfs(sums, np.arange(1, 6) / 55**0.5)
    vector = np.zeros((15, 20))
    addresses = [
        [fci.cistring.str2addr(6, len(row), int((1 << row).sum())) for row in rows]
        for rows in (expansion.up, expansion.down)
    ]
    vector[tuple(addresses)] = expansion.amplitudes
    assert (np.linalg.norm(vector), fci.spin_square(vector, 6, (4, 3))[0]) == pytest.approx((1, 0.75))
