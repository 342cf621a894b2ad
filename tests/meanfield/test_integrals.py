"""The Hamiltonian in the orbitals of a trial function gives the energies of the solvers."""

import pytest
from support import gaussian_state

import torchqmc
from torchqmc.meanfield.integrals import integrals_of
from torchqmc.settings import OrbitalSettings


def energy_of(reference, frozen, count):
    space = reference.healing_space(count, frozen, OrbitalSettings())
    integrals = integrals_of(reference.system, space.orbitals(count), frozen)
    return integrals.diagonal(integrals.strings_of(space.amplitudes))[0]


@pytest.mark.parametrize(("atoms", "frozen"), [("Ne", 1), ("Li 0 0 0; H 1 2 2", 0)])
def test_prolate_orbitals_give_the_energy_of_exact_exchange(atoms, frozen):
    """The Laplacian of the splines ripples, which the solver's coarse quadrature does not average out."""
    reference = torchqmc.scf(torchqmc.Molecule(atoms), xc="xkli")
    assert energy_of(reference, frozen, 12) == pytest.approx(reference.energy.mean, rel=3e-5)


@pytest.mark.parametrize(("name", "frozen"), [("water", 2), ("b_ecp", 0)])
def test_gaussian_orbitals_give_the_energy_of_hartree_and_fock(name, frozen):
    reference = gaussian_state(name)
    assert energy_of(reference, frozen, 8) == pytest.approx(reference.energy.mean, abs=1e-6)
