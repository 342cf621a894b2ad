from support import generator

import torchqmc
from torchqmc.sampling.start import starting_positions


def test_distant_molecules_start_with_their_own_electrons():
    pair = torchqmc.Molecule("B 2.33 0 0; B 0 40 0; H 0 0 0; H 0 41.398 1.864", ecp="ccecp")
    psi = torchqmc.trial_wavefunction(pair, orbitals=torchqmc.scf(pair, basis="vdz"), optimize=False)
    near = starting_positions(psi, 200, generator())[1] < 20
    assert (near.view(2, 4, 200).sum(1) == 2).all()
    assert (pair.initial_positions(200, generator())[1, :4] < 20).sum(0).ne(2).all()  # what the atoms alone suggest
