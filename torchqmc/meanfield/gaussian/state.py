"""What any Gaussian calculation hands to quantum Monte Carlo."""

from dataclasses import dataclass, field

import numpy as np

from torchqmc.errors import InputError
from torchqmc.meanfield.expansion import Determinant, amplitudes_of
from torchqmc.meanfield.gaussian.basis import GaussianBasis
from torchqmc.stats.estimate import Estimate
from torchqmc.systems.molecule import Molecule


@dataclass(frozen=True, eq=False)
class GaussianState:
    """A state of `system` in a Gaussian basis.

    Attributes:
        orbitals: For each spin, `[orbitals, functions]` in the Cartesian functions of the basis.
        amplitudes: Of its determinants.
        energy, eigenvalues: As far as its source gives them.
    """

    system: Molecule
    basis: GaussianBasis = field(repr=False)
    orbitals: tuple[np.ndarray, np.ndarray] = field(repr=False)
    amplitudes: dict[Determinant, float] = field(repr=False)
    energy: Estimate | None = None
    eigenvalues: dict[str, list[float]] = field(default_factory=dict, repr=False)
    warnings: list[str] = field(default_factory=list)

    @property
    def restricted(self) -> bool:
        return np.array_equal(*self.orbitals)


def occupied_determinant(occupations: list[np.ndarray]) -> dict[Determinant, float]:
    """From one array for shared orbitals, in which a single electron is up, or from one for each spin."""
    whole = [np.round(spin) for spin in occupations]
    for given, rounded in zip(occupations, whole, strict=True):
        if (abs(given - rounded) > 1e-3).any() or not ((rounded >= 0) & (rounded <= 2 / len(whole))).all():
            raise InputError(
                "The orbitals have fractional occupations, as natural orbitals do, and so define no determinant: "
                "give the determinants too, in a TREXIO file or a PySCF checkpoint."
            )
    up, down = whole if len(whole) == 2 else (whole[0] >= 1, whole[0] == 2)
    return amplitudes_of([(np.flatnonzero(up).tolist(), np.flatnonzero(down).tolist(), 1.0)])


def electron_counts(amplitudes: dict[Determinant, float]) -> tuple[int, int]:
    counts = {(len(up), len(down)) for up, down in amplitudes}
    if len(counts) != 1 or not np.isfinite(list(amplitudes.values())).all() or not any(amplitudes.values()):
        raise InputError(
            "The determinants must have equally many electrons, and finite coefficients that are not all 0."
        )
    return counts.pop()
