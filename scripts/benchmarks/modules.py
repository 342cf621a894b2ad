"""Trial functions of Li2 as a user would write them, traced and by autograd."""

import math
from functools import partial

import torch
from torch import nn

import torchqmc
from benchmarks.steps import in_turns, microseconds, warm_walk
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.loop import Walk
from torchqmc.sampling.sampler import Sampler
from torchqmc.settings import VMCSettings
from torchqmc.wavefunctions.base import as_wavefunction

BOND = 5.051


class SlaterPade(nn.Module):
    """Determinants of Slater-type orbitals, times a Pade factor."""

    def __init__(self) -> None:
        super().__init__()
        self.nuclei = torch.tensor([[0, 0, -BOND / 2], [0, 0, BOND / 2]], dtype=torch.float64)
        self.exponents = nn.Parameter(torch.tensor([2.7, 0.65]))
        self.b = nn.Parameter(torch.tensor(0.8))
        self.first, self.second = torch.triu_indices(6, 6, 1)
        self.cusps = torch.where((self.first < 3) == (self.second < 3), 0.25, 0.5).double()

    def orbitals(self, r: torch.Tensor) -> torch.Tensor:
        core, valence = torch.exp(-self.exponents[0] * r), r * torch.exp(-self.exponents[1] * r)
        return torch.stack([core.sum(-1), core[..., 0] - core[..., 1], valence.sum(-1)], -1)

    def jastrow(self, r: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
        return (self.cusps * pairs / (1 + self.b * pairs)).sum(-1)

    def forward(self, positions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        r = (positions[:, :, None] - self.nuclei).norm(dim=-1)
        pairs = (positions[:, self.first] - positions[:, self.second]).norm(dim=-1)
        orbitals = self.orbitals(r)
        up, down = torch.linalg.slogdet(orbitals[:, :3]), torch.linalg.slogdet(orbitals[:, 3:])
        return up.sign * down.sign, up.logabsdet + down.logabsdet + self.jastrow(r, pairs)


class PairNetwork(SlaterPade):
    """With two layers of 16 on five distances of each pair."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(5, 16), nn.Tanh(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, 1))

    def jastrow(self, r: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
        first, second = r[:, self.first], r[:, self.second]
        features = torch.cat([pairs[..., None], first + second, first * second], -1)
        return super().jastrow(r, pairs) + 0.1 * self.network(1 / (1 + features.square())).sum((1, 2))


class DenseNetwork(SlaterPade):
    """With two layers of 32, of which each unit depends on all electrons."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(8, 32), nn.Softplus(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))

    def jastrow(self, r: torch.Tensor, pairs: torch.Tensor) -> torch.Tensor:
        widths = torch.arange(1, 5)
        features = [(-((own.flatten(1)[..., None] / widths) ** 2)).exp().sum(1) for own in (r, pairs)]
        return super().jastrow(r, pairs) + 0.1 * self.network(torch.cat(features, -1))[:, 0]


def modules():
    """Microseconds per DMC walker-step of plain modules of Li2, with 2000 walkers on one thread.

    Autograd is what `compile=False` uses. A short run traces the module, but does not compile the step around it.
    """
    yield "Jastrow factor", "Autograd", "Traced", "Traced and compiled", "Gain"
    li2 = torchqmc.Molecule(f"Li 0 0 {-BOND / 2}; Li 0 0 {BOND / 2}", unit="bohr")
    for name, kind in {"Pade": SlaterPade, "Network of pairs": PairNetwork, "Dense network": DenseNetwork}.items():
        torch.manual_seed(0)
        psi = as_wavefunction(li2, kind().double())
        walks = {"compiled": (compiled := warm_walk(psi))}
        for mode in False, "auto":
            sampler = Sampler(Hamiltonian(li2), psi, VMCSettings(2000), Runtime(seed=1, compile=mode))
            walks[mode] = Walk(sampler.dmc_step(0.01), compiled.ensemble)
        times = in_turns({key: partial(microseconds, walk, most=math.inf if key else 4) for key, walk in walks.items()})
        gain = times[False] / times["compiled"]
        yield name, *(f"{times[key]:.3g}" for key in (False, "auto", "compiled")), f"{gain:.0f}"
