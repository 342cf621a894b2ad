import pytest
import torch
from support import random_positions

import torchqmc
from torchqmc.models.electron_gas.ewald import CubicEwald
from torchqmc.models.electron_gas.hartree_fock import madelung
from torchqmc.wavefunctions.base import to_kernel_layout


def test_the_madelung_term():
    assert 3.7 * madelung(3.7) == pytest.approx(-1.4186487397, abs=1e-8)


@pytest.mark.parametrize(("electrons", "polarized"), [(2, False), (7, True), (14, False), (66, False)])
def test_the_ewald_sum_does_not_depend_on_its_splitting(electrons, polarized):
    system = torchqmc.ElectronGas(1, electrons, polarized=polarized)
    positions = to_kernel_layout(random_positions(system))
    usual = system.potential(positions)
    for splitting in (25.0, 35.0):
        system.ewald = CubicEwald(system.side, electrons, splitting)
        assert (system.potential(positions) - usual).abs().max() < 1e-8 * electrons


def test_two_electrons_have_the_energy_of_the_wigner_lattice():
    """That of the body-centred one is -0.895929256 / rs per electron (Coldwell-Horsfall and Maradudin 1960)."""
    system = torchqmc.ElectronGas(3, 2)
    positions = torch.tensor([0.2, 0.2 - 1.5 * system.side], dtype=torch.float64).expand(3, 2)[..., None]
    assert float(system.potential(positions)) == pytest.approx(-2 * 0.895929256 / 3, abs=2e-8)
