import pytest
import torch

from torchqmc.wavefunctions.slater.inverse import invert


@pytest.mark.parametrize("size", [1, 2, 7, 12])
def test_inverses_need_no_lucky_pivot(size):
    matrices = torch.randn(2, 50, size, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    matrices[0, :, 0, 0] = float(size == 1)
    inverse, sign, log = invert(matrices.permute(0, 2, 3, 1))
    torch.testing.assert_close(inverse.permute(0, 3, 1, 2), matrices.inverse())
    torch.testing.assert_close((sign, log), tuple(matrices.slogdet()))
