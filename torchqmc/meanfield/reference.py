"""What quantum Monte Carlo takes from any solver, orbital file or inversion."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from torchqmc.expansions.determinants import Amplitudes
from torchqmc.expansions.expansion import Expansion
from torchqmc.orbitals.base import Orbitals
from torchqmc.run_warnings import RunWarning
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.base import System


class HealingSpace(NamedTuple):
    """One set of orbitals for both spins, by falling occupation, and a state expanded in them.

    Attributes:
        orbitals: A function that gives the first n orbitals.
        amplitudes: The state's coefficient for each determinant.
    """

    orbitals: Callable[[int], Orbitals]
    amplitudes: Amplitudes


class Reference:
    """The orbitals and determinants from which a trial function is built.

    `scf`, `ci`, `load_orbitals` and `invert` return one, and other calls take it as `orbitals`. It is not meant to be
    constructed or subclassed. Only the attributes below are public; the other members are internal and may change.

    Attributes:
        system: The system to which the orbitals belong.
        energy: The total energy of their calculation in Hartree, as an `Estimate`, or None if a file does not state it.
        eigenvalues: The ascending orbital energies in Hartree under the keys "up" and "down", as far as they are known.
        warnings: A sentence for each problem that was found. It is empty if there was none.

    Example:
        >>> import torchqmc
        >>> reference = torchqmc.scf(torchqmc.Molecule("H"), xc="xkli")
        >>> isinstance(reference, torchqmc.Reference), round(reference.energy.mean, 5), reference.warnings
        (True, -0.5, [])
    """

    if TYPE_CHECKING:  # a subclass may make each a field or a property

        @property
        def system(self) -> System: ...
        @property
        def energy(self) -> Estimate | None: ...
        @property
        def eigenvalues(self) -> dict[str, list[float]]: ...
        @property
        def warnings(self) -> list[RunWarning]: ...

    def determinants(self, settings: OrbitalSettings) -> tuple[Orbitals, Expansion | None]:
        """The orbitals to sample, occupied ones first, and the expansion in them unless it is one determinant.

        If they are to be optimised, they are followed by the empty orbitals with which they may mix.
        """
        raise NotImplementedError

    def mean_field_orbitals(self) -> "Reference":
        """Itself, or the orbitals that it holds if it is the result of an inversion."""
        return self

    def for_sampling(self, settings: OrbitalSettings) -> tuple[Orbitals, Expansion | None]:
        """The same state, in whichever orbitals are the cheapest to evaluate. They need not be orthonormal."""
        return self.determinants(settings)

    def determinant_warnings(self, settings: OrbitalSettings) -> list[RunWarning]:
        """Where `determinants` cannot do as the `settings` ask."""
        return []

    def healing_space(self, count: int, frozen: int, settings: OrbitalSettings) -> HealingSpace:
        """The space for healing, with at least `count` orbitals if so many exist. The first `frozen` stay filled."""
        raise NotImplementedError


def truncated(
    amplitudes: Amplitudes, settings: OrbitalSettings, spin_adapted: bool
) -> tuple[Expansion | None, list[list[int]]]:
    """The expansion truncated by `settings` (None for one determinant), and the orbitals that each spin needs."""
    expansion = Expansion.truncated(amplitudes, settings.least_amplitude, settings.determinants, spin_adapted)
    expansion, *orders = expansion.renumbered()
    if len(expansion.up) > 1:
        return expansion, orders
    return None, [order[: max(expansion.up.shape[1], expansion.down.shape[1])] for order in orders]
