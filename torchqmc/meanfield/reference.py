"""What quantum Monte Carlo takes from any solver, orbital file or inversion."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from torchqmc.expansions.determinants import Amplitudes
from torchqmc.expansions.expansion import Expansion
from torchqmc.orbitals.base import Orbitals
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.base import System


class HealingSpace(NamedTuple):
    """One set of orbitals for both spins, the fullest first, and a state in them.

    Attributes:
        orbitals: Gives the first so many of them.
    """

    orbitals: Callable[[int], Orbitals]
    amplitudes: Amplitudes


class Reference:
    """The orbitals and determinants from which a trial function is built.

    Attributes:
        system: The system to which they belong.
        energy: That of their calculation, or None if a file does not state it.
        eigenvalues: The ascending levels of the spins "up" and "down", as far as they are known.
        warnings: Every reason found to doubt them.
    """

    if TYPE_CHECKING:  # a subclass may make each a field or a property

        @property
        def system(self) -> System: ...
        @property
        def energy(self) -> Estimate | None: ...
        @property
        def eigenvalues(self) -> dict[str, list[float]]: ...
        @property
        def warnings(self) -> list[str]: ...

    def determinants(self, settings: OrbitalSettings) -> tuple[Orbitals, Expansion | None]:
        """The orbitals to sample, occupied ones first, and the expansion in them unless it is one determinant."""
        raise NotImplementedError

    def healing_space(self, count: int, frozen: int, settings: OrbitalSettings) -> HealingSpace:
        """With at least `count` orbitals if there are so many, of which the first `frozen` stay filled."""
        raise NotImplementedError


def truncated(
    amplitudes: Amplitudes, settings: OrbitalSettings, spin_adapted: bool
) -> tuple[Expansion | None, list[list[int]]]:
    """The expansion that `settings` leave, unless it is one determinant, and the orbitals that each spin needs."""
    expansion = Expansion.truncated(amplitudes, settings.cutoff, settings.determinants, spin_adapted)
    expansion, *orders = expansion.renumbered()
    if len(expansion.up) > 1:
        return expansion, orders
    return None, [order[: max(expansion.up.shape[1], expansion.down.shape[1])] for order in orders]
