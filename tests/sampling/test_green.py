import pytest
import torch
from support import assert_agrees

import torchqmc
from torchqmc.sampling.green import GaussianGreenFunction, UNRGreenFunction


@pytest.mark.parametrize("green", [UNRGreenFunction, GaussianGreenFunction])
def test_proposals_follow_their_stated_density(green):
    """For draws from p, the mean of q / p is one for any normalised q; narrow ones probe each part of p."""
    generator, count = torch.Generator().manual_seed(0), 400_000
    start, gradient = (
        torch.tensor(v).double()[:, None, None].expand(3, 1, count) for v in ([0.1, 0, 0.2], [-1, 2, -2])
    )
    proposal = green(torchqmc.Molecule("Li"), start, gradient, torch.tensor(0.05).double())
    normal = torch.randn(4, 1, count, generator=generator).double()
    drawn, _ = proposal.draw(normal, torch.rand(1, count, generator=generator).double())
    for centre in ([0.0, 0, 0], [0.1, 0.1, 0.2], [-0.2, 0, -0.1]):
        probe = torch.distributions.Normal(torch.tensor(centre)[:, None, None], 0.08).log_prob(drawn).sum(0)
        ratios = (probe - proposal.log_density(drawn)).exp()
        assert_agrees(torchqmc.Estimate(ratios.mean().item(), ratios.std().item() / count**0.5), 1, 0.02)
