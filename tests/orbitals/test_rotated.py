import pytest
import torch
from support import assert_agrees, generator, random_positions, shaken, trial

import torchqmc
from torchqmc.wavefunctions.base import to_kernel_layout

NAMES = ["li2", "oh", "water", "ch_mixed", "b_cas"]


def turning(name, size=0.05):
    slater = trial(name, "none", optimize_orbitals=True)
    shaken(slater.orbitals, size)
    return slater


@pytest.mark.parametrize("name", NAMES)
def test_they_start_as_the_orbitals_that_were_given(name):
    positions = random_positions((plain := trial(name, "none")).system)
    first, second = plain(positions), turning(name, 0)(positions)
    ratios = first.sign * second.sign * (first.log - second.log).exp()
    assert (ratios / ratios.median() - 1).abs().median() < 1e-3


@torch.no_grad()
@pytest.mark.parametrize("name", NAMES)
def test_the_rotation_can_be_folded_into_the_tables(name):
    slater = turning(name)
    arguments = to_kernel_layout(random_positions(slater.system)), slater.system.spins
    torch.testing.assert_close(list(slater.orbitals.folded()(*arguments)), list(slater.orbitals(*arguments)))


@torch.no_grad()
@pytest.mark.parametrize("name", ["li2", "water"])
def test_they_keep_the_cusp_and_the_symmetry(name):
    system = (slater := turning(name)).system
    positions, mirror = random_positions(system), torch.tensor([1, -1, 1])
    torch.testing.assert_close(slater(positions * mirror).log, slater(positions).log, rtol=0, atol=1e-3)
    directions = torch.nn.functional.normalize(torch.randn(3, 1, 4, dtype=torch.float64, generator=generator()), dim=0)
    points = system.nuclei[0, :, None, None] + 1e-6 * torch.cat([directions, -directions], 2)
    value, gradient, _ = slater.orbitals(points, system.spins[:1])
    slopes = (gradient[:, :, 0] * torch.cat([directions, -directions], 2)).sum(0).mean(1)
    torch.testing.assert_close(slopes, -system.charges[0] * value[:, 0].mean(1), rtol=1e-3, atol=1e-3)


def test_a_basis_without_empty_orbitals_is_refused():
    helium = torchqmc.Molecule("He")
    with pytest.raises(torchqmc.InputError, match="needs empty orbitals"):
        torchqmc.trial_wavefunction(helium, optimize_orbitals=True, settings={"orbitals.basis": "sto-3g"})


@pytest.mark.slow
def test_energy_minimisation_finds_the_orbitals_of_hartree_and_fock():
    state = torchqmc.scf(torchqmc.Molecule("Li 0 0 0; H 0 0 3", ecp="bfd"), basis="vdz")
    psi = torchqmc.trial_wavefunction(
        state.system, orbitals=state, jastrow="none", optimize_orbitals=True, optimize=False
    )
    found = torchqmc.optimize(state.system, shaken(psi, 0.15), objective="energy", samples=50_000, seed=1)
    assert found.rounds[0].energy.mean > state.energy.mean + 0.05
    assert_agrees(found.energy, state.energy.mean, 2e-3)
    assert psi.orbitals.angles.norm() < 0.05
