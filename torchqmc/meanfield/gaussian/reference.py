"""What any Gaussian calculation hands to quantum Monte Carlo."""

from dataclasses import dataclass, field

import numpy as np

from torchqmc.errors import InputError
from torchqmc.expansions.determinants import Amplitudes, amplitudes_of
from torchqmc.expansions.expansion import Expansion, largest_configurations, spin_obstacle
from torchqmc.expansions.symmetry import adapting_rotation
from torchqmc.meanfield.gaussian.frontier import Frontier
from torchqmc.meanfield.gaussian.localization import localized_spins
from torchqmc.meanfield.reference import HealingSpace, Reference, truncated
from torchqmc.orbitals.base import Orbitals
from torchqmc.orbitals.cusp import gaussian_orbitals
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.orbitals.gaussian_basis import GaussianBasis
from torchqmc.run_warnings import NotSpinAdapted, RunWarning
from torchqmc.settings import OrbitalSettings
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.molecule import Molecule


@dataclass(frozen=True, eq=False)
class GaussianReference(Reference):
    """One or many determinants of orbitals in a Gaussian basis.

    Only the attributes below are public. The other members are internal and may change.

    Attributes:
        system: The molecule.
        energy: The total energy in Hartree, or None if the source does not state it.
        eigenvalues: The orbital energies in Hartree under the keys "up" and "down", as far as the source gives them.
        warnings: A sentence for each problem that was found.
    """

    system: Molecule
    basis: GaussianBasis = field(repr=False)
    orbitals: tuple[np.ndarray, np.ndarray] = field(repr=False)  # for each spin, [orbitals, Cartesian functions]
    amplitudes: Amplitudes = field(repr=False)
    energy: Estimate | None = None
    eigenvalues: dict[str, list[float]] = field(default_factory=dict, repr=False)
    warnings: list[RunWarning] = field(default_factory=list)
    frontier: Frontier | None = field(default=None, repr=False)  # known only for our own calculations

    @property
    def restricted(self) -> bool:
        return np.array_equal(*self.orbitals)

    def determinants(self, settings: OrbitalSettings, localizes: bool = False) -> tuple[Orbitals, Expansion | None]:
        orbitals, amplitudes = self._for_rotating() if settings.optimize else (self.orbitals, self.amplitudes)
        expansion, orders = truncated(amplitudes, settings, settings.spin_adapted and self.restricted)
        if settings.optimize:
            orders = [list(dict.fromkeys([*order, *range(max(map(len, orbitals)))])) for order in orders]
        # A spin that lacks an orbital never uses it, so any other can stand in.
        spins = (spin if len(spin) else orbitals[0] for spin in orbitals)
        up, down = (rows[np.minimum(order, len(rows) - 1)] for rows, order in zip(spins, orders, strict=True))
        if localizes and expansion is None and not settings.optimize:
            up, down = localized_spins(self.basis, up, down, (self.system.up, self.system.down))
        return gaussian_orbitals(self.system, self.basis, up, down, settings.cusp_correction), expansion

    def for_sampling(self, settings: OrbitalSettings) -> tuple[Orbitals, Expansion | None]:
        return self.determinants(settings, localizes=True)

    def determinant_warnings(self, settings: OrbitalSettings) -> list[RunWarning]:
        kept = largest_configurations(self.amplitudes, settings.least_amplitude, settings.determinants)
        if not settings.spin_adapted or len(kept) == 1:
            return []
        obstacle = spin_obstacle(kept) if self.restricted else "its orbitals are unrestricted"
        advice = "Each determinant has its own coefficient, and orbitals.spin_adapted=false confirms that."
        return [NotSpinAdapted(f"The expansion is not spin-adapted, because {obstacle}. {advice}")] if obstacle else []

    def healing_space(self, count: int, frozen: int, settings: OrbitalSettings) -> HealingSpace:
        rows, amplitudes = self.symmetry_adapted()
        return HealingSpace(lambda size: self.shared_orbitals(rows[:size], settings.cusp_correction), amplitudes)

    def shared_orbitals(self, rows: np.ndarray, cusp_correction: bool = False) -> GaussianOrbitals:
        return gaussian_orbitals(self.system, self.basis, rows, rows, cusp_correction)

    def _for_rotating(self) -> tuple[tuple[np.ndarray, ...], Amplitudes]:
        """Each spin's orbitals, with definite parities where that leaves the state as it is."""
        if self.restricted:
            rows, amplitudes = self.symmetry_adapted()
            return (rows, rows), amplitudes
        if len(self.amplitudes) > 1 or not len(self.orbitals[1]):
            return self.orbitals, self.amplitudes
        spins = (
            adapting_rotation(self.system, self.shared_orbitals(rows), np.isin(range(len(rows)), occupied, invert=True))
            @ rows
            for rows, occupied in zip(self.orbitals, next(iter(self.amplitudes)), strict=True)
        )
        return tuple(spins), self.amplitudes

    def symmetry_adapted(self) -> tuple[np.ndarray, Amplitudes]:
        """Orbitals with definite parities, as far as the state allows them to be mixed."""
        system, rows, amplitudes = self.system, self.orbitals[0], self.amplitudes
        if len(amplitudes) == 1:
            if self.restricted:
                counts = np.bincount(sum(next(iter(amplitudes)), ()), minlength=len(rows))
                rows = rows[(-counts).argsort(stable=True)]
            else:
                rows = self._natural_orbitals()
            amplitudes = {(tuple(range(system.up)), tuple(range(system.down))): 1.0}
        elif not self.restricted:
            raise InputError(
                "Healing cannot start from many determinants of unrestricted orbitals: use restricted ones."
            )
        # Orbitals that all determinants fill alike can be mixed.
        patterns = np.zeros((len(rows), len(amplitudes), 2), dtype=bool)
        for column, determinant in enumerate(amplitudes):
            for spin, occupied in enumerate(determinant):
                patterns[list(occupied), column, spin] = True
        blocks: dict[bytes | int, int] = {}
        kinds = [pattern[0].tobytes() if (pattern == pattern[0]).all() else k for k, pattern in enumerate(patterns)]
        numbers = np.array([blocks.setdefault(kind, len(blocks)) for kind in kinds])
        return adapting_rotation(system, self.shared_orbitals(rows), numbers) @ rows, amplitudes

    def _natural_orbitals(self) -> np.ndarray:
        """The natural orbitals of an unrestricted determinant. The empty ones keep their order."""
        overlap, occupied = self.basis.overlap(), next(iter(self.amplitudes))
        filled = np.concatenate([rows[list(indices)] for rows, indices in zip(self.orbitals, occupied, strict=True)])
        both = np.concatenate(self.orbitals)
        span = self.orbitals[0]
        if not np.allclose(np.square(filled @ overlap @ span.T).sum(1), 1, atol=1e-4):  # a file without empty orbitals
            sizes, vectors = np.linalg.eigh(both @ overlap @ both.T)
            span = (vectors[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])).T @ both
        parts = filled @ overlap @ span.T
        return np.linalg.eigh(1e-6 * np.diag(np.arange(len(span))) - parts.T @ parts)[1].T @ span


def occupied_determinant(occupations: list[np.ndarray]) -> Amplitudes:
    """The determinant with these `occupations`.

    They are one array for each spin, or a single array for restricted orbitals, whose unpaired electrons are up.
    """
    whole = [np.round(spin) for spin in occupations]
    for given, rounded in zip(occupations, whole, strict=True):
        if (abs(given - rounded) > 1e-3).any() or not ((rounded >= 0) & (rounded <= 2 / len(whole))).all():
            raise InputError(
                "The orbitals have fractional occupations, as natural orbitals do, and so define no determinant: "
                "give the determinants too, in a TREXIO file or a PySCF checkpoint."
            )
    up, down = whole if len(whole) == 2 else (whole[0] >= 1, whole[0] == 2)
    return amplitudes_of([(np.flatnonzero(up).tolist(), np.flatnonzero(down).tolist(), 1.0)])


def electron_counts(amplitudes: Amplitudes) -> tuple[int, int]:
    counts = {(len(up), len(down)) for up, down in amplitudes}
    if len(counts) != 1 or not np.isfinite(list(amplitudes.values())).all() or not any(amplitudes.values()):
        raise InputError(
            "The determinants must have equally many electrons, and finite coefficients that are not all 0."
        )
    return counts.pop()
