"""The three-body Jastrow factor away from its usual setting."""

import pytest
import torch
from support import Hydrogenic, shaken

import torchqmc
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.systems.base import System
from torchqmc.wavefunctions.autodiff import differentiate
from torchqmc.wavefunctions.base import to_kernel_layout
from torchqmc.wavefunctions.jastrow.three_body import ThreeBodyJastrow

SIDE = 3.0


def plane():
    return System(2, 1, torch.tensor([[0.0, 0.0], [1.0, 0.5]]).double(), torch.tensor([1.0, 2.0]).double())


class Cell(System):
    def __init__(self):
        super().__init__(2, 2, torch.zeros(1, 3).double(), torch.ones(1).double())
        self.cutoff = torch.tensor(SIDE / 2).double()

    def shortest(self, vectors):
        return vectors - SIDE * (vectors / SIDE).round()


def water():
    return torchqmc.Molecule("O 0 0 0; H 0 1.4 1.1; H 0 -1.4 1.1")


def anywhere(system):
    shape = (6, system.electrons, system.dimension)
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=[(plane, None), (Cell, None), (water, None), (water, 2.5)])
def factor(request):
    system, cutoff = request.param
    return shaken(ThreeBodyJastrow(system(), nuclear_cusps=True, cutoff=cutoff))


def test_derivatives(factor):
    positions = anywhere(factor.system)
    _, _, gradient, laplacian = differentiate(factor, positions)
    analytic = factor.derivatives(to_kernel_layout(positions))
    torch.testing.assert_close((to_kernel_layout(analytic.gradient), analytic.laplacian), (gradient, laplacian))


def test_it_alone_cancels_the_singularities(factor):
    system, positions = factor.system, anywhere(factor.system)
    for target in (*system.nuclei, positions[:, -1]):
        energies = []
        for distance in (1e-4, 1e-5):
            moved = positions.clone()
            moved[:, 0] = target + distance * torch.eye(system.dimension)[0]
            energies.append(Hamiltonian(system).local_energy(factor, to_kernel_layout(moved)).total)
        assert (energies[0] - energies[1]).abs().max() < 1


def test_it_is_smooth_where_the_nearest_image_changes():
    factor = shaken(ThreeBodyJastrow(Cell(), nuclear_cusps=True))
    sides = []
    for shift in (-1e-9, 1e-9):
        positions = to_kernel_layout(anywhere(factor.system))
        positions[0, 0] = positions[0, 1] + SIDE / 2 + shift
        sides.append(factor.derivatives(positions))
    torch.testing.assert_close(*sides, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("cutoff", "separates"), [(20.0, True), (None, False)])
def test_with_a_cutoff_the_factor_of_distant_atoms_is_the_product_of_their_own(cutoff, separates):
    atom, pair = torchqmc.Molecule("Be"), torchqmc.Molecule("Be 0 0 0; Be 0 0 30")
    one = shaken(ThreeBodyJastrow(atom, cutoff=cutoff))
    two = ThreeBodyJastrow(pair, cutoff=cutoff, state=one.state())
    first, second = anywhere(atom).split(3)
    moved = second + pair.nuclei[1]
    both = torch.cat([first[:, :2], moved[:, :2], first[:, 2:], moved[:, 2:]], 1)
    assert torch.allclose(two(both).log, one(first).log + one(second).log, rtol=0, atol=1e-10) == separates


def test_a_module_times_ours_is_a_wave_function():
    helium, user = torchqmc.Molecule("He"), Hydrogenic(2.0)
    factor, positions = shaken(ThreeBodyJastrow(helium)), anywhere(helium)
    torch.testing.assert_close((user * factor)(positions).log, user(positions)[1] + factor(positions).log)
