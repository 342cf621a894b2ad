import numpy as np
import torch
from scipy import stats

from torchqmc.runtime.rng import WalkerRNG


def test_the_streams_are_splitmix64():
    """Its first numbers from the state zero, as Vigna's reference code gives them."""
    found = [number % 2**64 for number in WalkerRNG(torch.tensor([0])).bits(3)[:, 0].tolist()]
    assert found == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


def test_draws_have_their_laws_and_are_independent():
    rng = WalkerRNG.fresh(50_000, torch.Generator().manual_seed(1))
    normal, uniform = rng.normal(3, 2).flatten(0, 1).numpy(), rng.uniform(4).numpy()
    assert stats.kstest(normal.ravel(), "norm").pvalue > 6e-5
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 6e-5
    correlations = np.corrcoef([*normal, *normal**2, *uniform])[np.triu_indices(16, 1)]
    assert abs(correlations).max() < 4.5 / np.sqrt(50_000)
