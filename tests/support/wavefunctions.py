"""Trial functions: ours, and some whose energy is known in closed form."""

import torch

import torchqmc
from support.systems import GAUSSIAN, gaussian_state, mean_field
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.sampler import Sampler
from torchqmc.settings import VMCSettings
from torchqmc.systems.base import length
from torchqmc.wavefunctions.base import Derivatives, WaveFunction


def trial(name, jastrow="pade", **options):
    """A fresh, unoptimised wave function."""
    orbitals = gaussian_state(name) if name in GAUSSIAN else mean_field(name)
    return torchqmc.trial_wavefunction(orbitals.system, orbitals=orbitals, jastrow=jastrow, optimize=False, **options)


def shaken(psi, size=0.05):
    """`psi` with every parameter moved, so that no term is left at zero."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in psi.parameters():
            parameter += size * torch.randn(parameter.shape, dtype=torch.float64, generator=generator)
    return psi


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, positions):
        return self.function(positions)


class Hydrogenic(torch.nn.Module):
    """A user's exp(-rate sum r). For helium its energy is rate^2 - 27 rate / 8."""

    def __init__(self, rate):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(rate, dtype=torch.float64))

    def forward(self, positions):
        log = -self.rate * positions.norm(dim=-1).sum(-1)
        return torch.ones_like(log), log


class Exponential(WaveFunction):
    """exp(-rate r) for hydrogen, whose energy is rate^2 / 2 - rate."""

    def __init__(self, rate):
        super().__init__(torchqmc.Molecule("H"))
        self.rate = rate

    def derivatives(self, positions):
        r = length(positions)[0]
        return Derivatives(torch.ones_like(r), -self.rate * r, -self.rate * positions / r, -2 * self.rate / r)


class Gaussian(WaveFunction):
    """A poor guess for Hooke's atom: too wide, and without correlation."""

    def __init__(self):
        super().__init__(torchqmc.Hooke())

    def derivatives(self, positions):
        log = -0.1 * positions.square().sum((0, 1))
        return Derivatives(torch.ones_like(log), log, -0.2 * positions, torch.full_like(log, -1.2))


def sampler_of(psi, walkers, runtime=None, **settings):
    return Sampler(Hamiltonian(psi.system), psi, VMCSettings(walkers, **settings), runtime or Runtime(seed=1))
