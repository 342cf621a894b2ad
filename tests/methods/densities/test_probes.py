import numpy as np
import torch
from support import generator

import torchqmc
from torchqmc.meanfield.gaussian.even_tempered import basis_of
from torchqmc.meanfield.gaussian.quadrature import values_at
from torchqmc.methods.densities.probes import Probes
from torchqmc.runtime.backend import Backend


def test_the_sums_are_those_of_the_inversions_gaussians():
    radical = torchqmc.Molecule("O 0 0 0; H 0.3 0.5 1.7", ecp={"O": "bfd"})
    positions, weights = radical.initial_positions(5, generator()), torch.rand(5, generator=generator()).double()
    probes = Probes(None, radical, Backend(False))
    values = values_at(basis_of(radical, probes.table), positions.flatten(1).T.numpy()).reshape(-1, 7, 5)
    expected = [part.sum(1) @ weights.numpy() for part in np.split(values, [radical.up], 1)]
    np.testing.assert_allclose(probes.sums(positions, weights), np.concatenate(expected), atol=1e-12)
