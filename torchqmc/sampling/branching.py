"""Splitting and joining walkers, with their number and total weight unchanged."""

import torch
from torch import Tensor


def split_and_join(weights: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each new walker's parent and weight, both `[walkers]`.

    The heaviest walker is matched with the two lightest, the next with the next two, and so on. Where the
    heavy one clearly outweighs the pair, the pair joins (Kaiser, equation 6.41) and the heavy one splits
    into the freed place. Every walker's expected weight is unchanged, so there is no bias.
    """
    triples = len(weights) // 3
    order = weights.argsort()
    first, second, heavy = order[0 : 2 * triples : 2], order[1 : 2 * triples : 2], order.flip(0)[:triples]
    joined, halved = weights[first] + weights[second], weights[heavy] / 2
    branches = halved > 0.75 * joined
    uniform = torch.rand(triples, dtype=weights.dtype, device=weights.device, generator=generator)
    survivor = torch.where(uniform * joined < weights[first], first, second)

    places, branches = torch.cat([first, second, heavy]), branches.repeat(3)
    parents = torch.where(branches, torch.cat([survivor, heavy, heavy]), places)
    shares = torch.where(branches, torch.cat([joined, halved, halved]), weights[places])
    everyone = torch.arange(len(weights), device=weights.device)
    return everyone.scatter(0, places, parents), weights.scatter(0, places, shares)
