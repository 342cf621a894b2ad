"""The Hamiltonian: a system's own terms, and those that a user adds."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchqmc.errors import InputError
from torchqmc.hamiltonian.kinetic import Kinetic
from torchqmc.hamiltonian.potentials import Potential, potentials_of
from torchqmc.hamiltonian.semilocal import NonLocal, QuadratureNoise
from torchqmc.runtime.native import Native, inherit_no_twin, native
from torchqmc.systems.base import System
from torchqmc.wavefunctions.autodiff import device_of, trial_positions
from torchqmc.wavefunctions.base import Cache, Derivatives, WaveFunction, to_kernel_layout


class LocalEnergy(NamedTuple):
    """The local energy H psi / psi, with the quantities that were computed for it.

    Attributes:
        total: The local energy `[walkers]` in Hartree.
        terms: Its terms by name, each `[walkers]`.
        derivatives: The derivatives of the wave function.
        cache: The cache of the wave function.
        t_moves: The displacements `[dimension, electrons, walkers]` that the non-local term proposes, if there is one.
    """

    total: Tensor
    terms: dict[str, Tensor]
    derivatives: Derivatives
    cache: Cache
    t_moves: Tensor | tuple[()] = ()


class Hamiltonian(nn.Module):
    """The Hamiltonian of a system, with further local potentials added.

    It can stand in place of the system in `trial_wavefunction`, `optimize`, `energy_gradient`, `vmc`, `dmc`,
    `timestep`, `observables`, `density`, `response` and `VMCModule`. The solvers for orbitals do not see the added
    terms.

    The constructor, `system` and `names` are public. All other members, including `local_energy`, are internal and may
    change.

    Args:
        system: The particles and their own potential.
        *potentials: The `Potential` terms to add. Each is tried once on a few walkers.

    Attributes:
        system: That system.
        names: The names of all terms, which are the keys of a result's `energy_terms`.

    Raises:
        InputError: If `system` is not a `System`, a term is not a `Potential` or does not return a finite float64
            tensor `[walkers]`, or two terms have the same name.

    Example:
        An added -1 / r turns hydrogen into He+, whose energy is -2. The 1s function of hydrogen gives -1.5.

        >>> import torchqmc
        >>> class ExtraCharge(torchqmc.Potential):
        ...     def forward(self, positions):
        ...         return -(1 / positions.norm(dim=0)).sum(0)
        >>> hydrogen = torchqmc.Molecule("H")
        >>> psi = torchqmc.trial_wavefunction(hydrogen, orbitals=torchqmc.scf(hydrogen, xc="xkli"), jastrow="none")
        >>> hamiltonian = torchqmc.Hamiltonian(hydrogen, ExtraCharge())
        >>> hamiltonian.names
        ['kinetic', 'external', 'interaction', 'nuclear_repulsion', 'extra_charge']
        >>> torchqmc.vmc(hamiltonian, psi, walkers=50, steps=200, seed=1).energy.agrees_with(-1.5)
        True
    """

    def __init__(self, system: System, *potentials: Potential) -> None:
        super().__init__()
        if not isinstance(system, System):
            raise InputError(f"The first argument must be a system, such as a Molecule, not a {type(system).__name__}.")
        for potential in potentials:
            _check(potential, system)
        self.system, self.kinetic, self.has_added_terms = system, Kinetic(system), bool(potentials)
        self.potentials = nn.ModuleList([*potentials_of(system), *potentials])
        self.nonlocal_term = None if system.semilocal is None else NonLocal(system)
        self.names = [str(term.name) for term in (self.kinetic, *self.potentials, self.nonlocal_term) if term]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"Each term needs a name of its own, but they are {', '.join(self.names)}.")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        inherit_no_twin(cls)

    def of(self, system: System) -> "Hamiltonian":
        """That of another `system`, with the same added terms."""
        return Hamiltonian(system, *self.potentials[len(potentials_of(self.system)) :])

    def localized(self, localization: str | None, psi: WaveFunction) -> "Hamiltonian":
        """The one that DMC samples with that `dmc.localization`."""
        if self.nonlocal_term is None or localization not in ("dla", "dtm"):
            return self
        if not psi.holds_determinants:
            raise InputError(f"dmc.localization={localization} needs a function that holds our determinants.")
        other = self.of(self.system)
        other.nonlocal_term = NonLocal(self.system, localization)
        return other

    def potential(self, positions: Tensor) -> Tensor:
        """The sum `[walkers]` of the local potentials, at `positions` `[dimension, electrons, walkers]`."""
        return reduce(torch.add, [term(positions) for term in self.potentials])

    def local_terms(self, derivatives: Derivatives, positions: Tensor) -> list[Tensor]:
        """The kinetic energy and the potentials: all terms that need no random numbers."""
        return [self.kinetic(derivatives), *(term(positions) for term in self.potentials)]

    def local_energy(
        self,
        psi: WaveFunction,
        positions: Tensor,
        noise: QuadratureNoise | tuple[()] = (),
        t_move_timestep: Tensor | float = 0.0,
    ) -> LocalEnergy:
        """The local energy at `positions` `[dimension, electrons, walkers]`.

        Only a non-local term uses `noise`, for its quadrature and T-moves, and `t_move_timestep`.
        """
        derivatives, cache = psi.evaluate(positions)
        terms = self.local_terms(derivatives, positions)
        total = terms[0] + reduce(torch.add, terms[1:])
        t_moves: Tensor | tuple[()] = ()
        if self.nonlocal_term is not None:
            energy, t_moves = self.nonlocal_term(psi, positions, cache, noise, t_move_timestep)
            total, terms = total + energy, [*terms, energy]
        return LocalEnergy(total, dict(zip(self.names, terms, strict=True)), derivatives, cache, t_moves)

    def native(self) -> Native | None:
        """The twin of the local energy, less the `terms_without_twin`."""
        potential = self.system.native_potential() or native("hamiltonian/hamiltonian.h", "NoPotential")
        return native("hamiltonian/hamiltonian.h", "Hamiltonian", potential, self.native_nonlocal(), self.system.mass)

    def native_nonlocal(self) -> Native | None:
        return self.nonlocal_term.native() if self.nonlocal_term else native("hamiltonian/semilocal.h", "NoNonLocal")

    def terms_without_twin(self) -> list[nn.Module]:
        """The added potentials, and those of a system whose potential has no twin."""
        return list(self.potentials)[len(potentials_of(self.system)) if self.system.has_native_potential else 0 :]


def as_hamiltonian(system: System | Hamiltonian, *given: object) -> Hamiltonian:
    """If the system's spin is open, it takes that of the first of the `given` objects that belongs to a system."""
    hamiltonian = system if isinstance(system, Hamiltonian) else Hamiltonian(system)
    systems = [other for thing in given if isinstance(other := getattr(thing, "system", None), System)]
    settled = hamiltonian.system.with_spin_of(systems[0]) if systems else hamiltonian.system
    return hamiltonian if settled is hamiltonian.system else hamiltonian.of(settled)


@torch.no_grad()
def _check(potential: Potential, system: System) -> None:
    """Evaluate `potential` once, so that a mistake in it raises an error instead of giving a wrong energy."""
    if not isinstance(potential, Potential):
        raise InputError(f"A term of the Hamiltonian must be a torchqmc.Potential, not a {type(potential).__name__}.")
    positions = to_kernel_layout(trial_positions(system, device_of(potential, system)))
    energy = potential(positions)
    if not (isinstance(energy, Tensor) and energy.shape == positions.shape[-1:] and energy.dtype == torch.float64):
        raise InputError(
            f"{type(potential).__name__} must return a float64 tensor of shape [walkers] for positions of shape "
            f"[dimension, electrons, walkers], here {list(positions.shape)}."
        )
    if not energy.isfinite().all():
        raise InputError(f"{type(potential).__name__} returned NaN or infinity, but a finite energy is expected.")
