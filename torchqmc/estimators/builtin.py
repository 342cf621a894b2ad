"""The observables that need no definition from the user."""

import torch
from torch import Tensor

from torchqmc.estimators.kernels import OfPositions, native_function
from torchqmc.estimators.observables import Observable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.runtime.backend import Backend
from torchqmc.runtime.native import Native, native
from torchqmc.systems.base import System, length

HEADER = "estimators/builtin.h"
PAIR_BINS = 24


def pair_edges(system: System) -> Tensor:
    """Of the bins of the pair distribution, which widen with the distance."""
    points = system.initial_positions(256, torch.Generator().manual_seed(0))
    reach = 3 * float(length(points - points.mean((1, 2), keepdim=True)).amax(0).median()) + 1
    return reach * torch.linspace(0, 1, PAIR_BINS + 1, dtype=torch.float64) ** 1.5


def pair_counts(system: System, bins: int, reach: float, power: float, backend: Backend) -> OfPositions:
    """Of like and of unlike spins, `[2, bins, walkers]`. The bins evenly fill (r / `reach`)^`power` up to one."""

    def twin() -> Native | None:
        return native(HEADER, "PairCounts", system.native_electrons(), system.up, system.electrons, reach, power)

    def in_torch(points: Tensor) -> Tensor:
        first, second = torch.triu_indices(system.electrons, system.electrons, 1, device=points.device)
        shares = (length(system.shortest(points[:, first] - points[:, second])) / reach) ** power
        unlike = (system.spins[first] != system.spins[second])[:, None]
        places = (shares * bins).long().clamp(max=bins) + (bins + 1) * unlike
        counts = shares.new_zeros(2 * bins + 2, points.shape[-1]).scatter_add_(0, places, torch.ones_like(shares))
        return counts.unflatten(0, (2, -1))[:, :-1]

    return (system.has_native_potential and native_function(system, backend, twin, (2, bins))) or in_torch


def potential_energy(hamiltonian: Hamiltonian, backend: Backend) -> OfPositions:
    """The sum of its local potentials."""
    system = hamiltonian.system
    twin = not hamiltonian.terms_without_twin() and _of_potential(system, system.native_potential(), backend)
    return twin or hamiltonian.potential


def interaction_energy(system: System, backend: Backend) -> OfPositions:
    """The twin for a molecule is the potential of one without nuclei."""
    if not (system.has_native_potential and not system.periodic):
        return system.interaction
    nothing = system.nuclei[:0], system.charges[:0], system.charges.new_zeros(0, 1, 0, 3)
    twin = native("systems/molecule.h", "MolecularPotential", *nothing)
    return _of_potential(system, twin, backend) or system.interaction


def _of_potential(system: System, potential: Native | None, backend: Backend) -> OfPositions | None:
    return native_function(
        system, backend, lambda: native(HEADER, "PotentialEnergy", system.native_electrons(), potential), ()
    )


def as_observable(function: OfPositions) -> Observable:
    return lambda positions: function(positions.permute(2, 1, 0)).movedim(-1, 0)


def builtin_observables(hamiltonian: Hamiltonian, backend: Backend) -> dict[str, Observable]:
    """Parts of the energy, moments per electron about the centre of the nuclear charge, the dipole, and the pair
    distribution `[2, bins]`: like and unlike pairs per unit of distance."""
    system = hamiltonian.system
    centre = system.centre_of_charge
    nuclear_dipole = system.charges @ (system.nuclei - centre)
    edges = pair_edges(system).to(centre.device)
    counts = pair_counts(system, PAIR_BINS, float(edges[-1]), 2 / 3, backend)
    interaction, own = interaction_energy(system, backend), _of_potential(system, system.native_potential(), backend)

    def external(points: Tensor) -> Tensor:
        if own:
            return own(points) - interaction(points) - system.nuclear_repulsion
        return system.external_potential(points).sum(0)

    def moments(points: Tensor) -> Tensor:
        radii = length(points - centre[:, None, None])
        return torch.stack([(1 / radii).mean(0), radii.mean(0), radii.square().mean(0)])

    functions: dict[str, OfPositions] = {
        "external_energy": external,
        "interaction_energy": interaction,
        "potential_energy": potential_energy(hamiltonian, backend),
        "moments": moments,
        "dipole": lambda points: (nuclear_dipole + system.electrons * centre)[:, None] - points.sum(1),
        "pair_distribution": lambda points: counts(points) / edges.diff()[:, None],
    }
    return {name: as_observable(function) for name, function in functions.items()}
