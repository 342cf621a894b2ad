"""The one-body density matrix with its natural orbitals, and the multipoles of the same runs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from torchqmc.estimators.ancestry import ForwardWalking
from torchqmc.estimators.multipoles import Multipoles
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.methods.density_matrix.one_body import OneBodyMatrix
from torchqmc.orbitals.gaussian import GaussianOrbitals
from torchqmc.run_warnings import RunWarning, UnsuitableBasis
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.runs import run_dmc, run_vmc
from torchqmc.sampling.symmetry import shared_symmetry
from torchqmc.settings import Settings, StopCriteria
from torchqmc.stats.error_budget import ErrorBudget
from torchqmc.stats.estimate import ArrayEstimate, Estimate, combination, plateau_warnings
from torchqmc.stats.reblocking import reblock_columns
from torchqmc.wavefunctions.base import WaveFunction

VMC_SHARE = 0.25
LARGEST_LOSS = 0.01
"""Of the electrons, outside the orbitals."""


class NaturalOrbitals(NamedTuple):
    """The density matrix of one distribution.

    Attributes:
        matrix: `[2, orbitals, orbitals]`, for each spin, in the orbitals of the mean field.
        occupations: The descending eigenvalues of the sum over the spins.
        vectors: Row k expands natural orbital k in the orbitals of the mean field.
    """

    matrix: ArrayEstimate
    occupations: ArrayEstimate
    vectors: np.ndarray


@dataclass(frozen=True, eq=False)
class DensityMatrixResult:
    """The result of `density_matrix`, in Hartree atomic units.

    Attributes:
        energy: That of the last run.
        occupations: Those of `extrapolated` or, without that, of `variational`.
        variational: The `NaturalOrbitals` of the trial function.
        extrapolated: Those of twice the mixed matrix minus the variational one, or None if there was no DMC.
        dipole: The dipole moment `[3]` about the centre of the nuclear charge. After DMC it is a pure estimate.
        quadrupole: Buckingham's traceless moment `[3, 3]` about the same point.
        warnings: A sentence for each problem that was found.
        run: The `SamplingResult` of the last run.
        orbitals: Internal, and may change. They are those of the mean field.
    """

    energy: Estimate
    occupations: ArrayEstimate
    variational: NaturalOrbitals = field(repr=False)
    extrapolated: NaturalOrbitals | None = field(repr=False)
    dipole: ArrayEstimate = field(repr=False)
    quadrupole: ArrayEstimate = field(repr=False)
    warnings: list[RunWarning]
    run: SamplingResult = field(repr=False)
    orbitals: GaussianOrbitals = field(repr=False)

    @property
    def natural(self) -> NaturalOrbitals:
        """`extrapolated` or, without that, `variational`."""
        return self.extrapolated or self.variational

    def orbitals_at(self, points: np.ndarray) -> np.ndarray:
        """The `natural` orbitals `[orbitals, points]` at `points` `[points, 3]` in bohr."""
        columns = torch.tensor(np.asarray(points, dtype=float).reshape(-1, 3).T)[:, None]
        return self.natural.vectors @ self.orbitals.values(columns, torch.zeros(1, dtype=torch.long))[:, 0].numpy()

    @property
    def error_budget(self) -> ErrorBudget:
        """That of the energy."""
        return self.run.error_budget


class _Lineage(ForwardWalking):
    """Only keeps the ancestors, for its companions."""

    interval, relaxations = 3, 4


def run_density_matrix(
    psi: WaveFunction, orbitals: GaussianOrbitals, settings: Settings, stop: StopCriteria, runtime: Runtime
) -> DensityMatrixResult:
    hamiltonian, estimator = Hamiltonian(psi.system), OneBodyMatrix(psi, orbitals, runtime)
    extrapolates = settings.density_matrix.distribution == "extrapolated"
    group = shared_symmetry(hamiltonian, psi, runtime).group

    def sample(pure: bool, share: float) -> tuple[SamplingResult, tuple[ArrayEstimate, ArrayEstimate]]:
        multipoles = Multipoles(lineage := _Lineage(pure, settings.dmc.window), psi.system)
        arguments = stop.share(share), runtime, estimator, lineage, multipoles
        if pure:
            run = run_dmc(hamiltonian, psi, settings.dmc, *arguments)
        else:
            run = run_vmc(hamiltonian, psi, settings.vmc, *arguments)
        return run, multipoles.moments(run.traces[multipoles], group)

    first, moments = sample(False, VMC_SHARE if extrapolates else 1)
    last, moments = sample(True, 1 - VMC_SHARE) if extrapolates else (first, moments)
    variational = _natural(estimator, (1, first))
    extrapolated = _natural(estimator, (-1, first), (2, last)) if extrapolates else None
    occupations = (extrapolated or variational).occupations
    warnings = [
        *first.warnings,
        *last.warnings,
        *plateau_warnings({"the occupations": occupations, "the dipole": moments[0]}),
    ]
    if (lost := psi.system.electrons - occupations.mean.sum()) > LARGEST_LOSS * psi.system.electrons:
        warnings.append(
            UnsuitableBasis(
                f"{lost:.2g} electrons lie outside the orbitals: raise density_matrix.orbitals, or take a larger basis."
            )
        )
    found = occupations, variational, extrapolated, *moments
    return DensityMatrixResult(last.energy, *found, list(dict.fromkeys(warnings)), last, orbitals.cpu())


def _natural(estimator: OneBodyMatrix, *terms: tuple[float, SamplingResult]) -> NaturalOrbitals:
    """Of the sum of the runs' matrices, each times its factor."""
    series = [(factor, estimator.matrices(trace := run.traces[estimator]), trace.weights) for factor, run in terms]
    matrix = combination(*((f, reblock_columns(rows.reshape(len(rows), -1), weights)) for f, rows, weights in series))
    matrix = matrix[np.arange(matrix.mean.size).reshape(series[0][1].shape[1:])]
    vectors = np.linalg.eigh(-matrix.mean.sum(0))[1].T
    diagonals = ((f, reblock_columns((vectors @ rows.sum(1) * vectors).sum(2), weights)) for f, rows, weights in series)
    return NaturalOrbitals(matrix, combination(*diagonals), vectors)
