import pytest
import torch
from support import assert_agrees, random_positions, shaken, trial

import torchqmc
from torchqmc.wavefunctions.base import to_kernel_layout


def flowing(name, size=0.03):
    psi = trial(name, "flexible", backflow=True)
    shaken(psi.factors()[0].displacement, size)
    return psi


@pytest.mark.parametrize("name", ["oh", "gas", "b_cas"])
def test_it_starts_as_none_and_moves_the_nodes(name):
    plain, positions = trial(name, "flexible"), random_positions(trial(name, "none").system, 400)
    torch.testing.assert_close(list(flowing(name, 0)(positions)), list(plain(positions)))
    assert (flowing(name, 0.3)(positions).sign != plain(positions).sign).any()


@pytest.mark.parametrize("name", ["oh", "gas"])
def test_it_is_antisymmetric(name):
    positions = random_positions((psi := flowing(name)).system)
    (sign, log), swapped = psi(positions), psi(positions[:, [1, 0, *range(2, psi.system.electrons)]])
    torch.testing.assert_close([-sign, log], list(swapped))


@torch.no_grad()
@pytest.mark.parametrize("partner", ["nucleus", "like", "unlike"])
def test_every_cusp_stays_exact(partner):
    """A wrong cusp would make the local energy grow as one over the distance."""
    system = (psi := flowing("c", 0.1)).system
    positions, energies = random_positions(system), []
    for distance in (1e-3, 1e-4):
        target = {"nucleus": system.nuclei[0], "like": positions[:, 1], "unlike": positions[:, -1]}[partner]
        positions[:, 0] = target + distance * torch.tensor([0.6, 0.0, 0.8], dtype=torch.float64)
        energies.append(torchqmc.Hamiltonian(system).local_energy(psi, to_kernel_layout(positions)).total)
    assert (energies[0] - energies[1]).abs().median() < 2


def test_it_is_stored_with_rotated_orbitals(tmp_path):
    psi = shaken(trial("water", "flexible", backflow=True, optimize_orbitals=True), 0.02)
    torchqmc.save_wavefunction(psi, tmp_path)
    positions = random_positions(psi.system)
    torch.testing.assert_close(list(torchqmc.load_wavefunction(tmp_path)(positions)), list(psi(positions)))


@pytest.mark.parametrize(("name", "cause"), [("he", "at most one electron"), ("box", "not for box")])
def test_it_is_refused_where_it_cannot_act(name, cause):
    with pytest.raises(torchqmc.InputError, match=cause):
        trial(name, backflow=True)


@pytest.mark.slow
def test_it_lowers_the_energy_of_the_gas():
    """It must fall between that of Slater-Jastrow, -1.102, and that of full CI, about -1.119."""
    gas = torchqmc.ElectronGas(5, 14)
    psi = torchqmc.trial_wavefunction(gas, backflow=True, settings={"optimize.samples": 8000}, seed=1)
    assert_agrees(torchqmc.vmc(gas, psi, walkers=500, steps=600, seed=1).energy, -1.1135, 5e-4, margin=0.0055)
