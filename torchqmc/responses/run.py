"""The response of any observables to each other, and the polarizability."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchqmc.errors import InputError, SamplingError
from torchqmc.estimators.observables import Observable, Observables
from torchqmc.estimators.second_order import SecondOrder
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.responses.sample import sample_response
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.result import SamplingResult
from torchqmc.settings import DMCSettings, StopCriteria
from torchqmc.stats.estimate import ArrayEstimate, Estimate, plateau_warnings
from torchqmc.wavefunctions.base import WaveFunction

MOST_COMPONENTS = 40

FIXED_NODES = "The nodes were held fixed. In a real field they move too, so the true response is larger."


@dataclass(frozen=True, eq=False)
class ResponseResult:
    """The static linear response, as `response` returns it, in Hartree atomic units.

    Attributes:
        energy: The DMC energy.
        chi: For each pair of names `(A, B)`, the derivative of the average of A with respect to s when s B is added to
            the Hamiltonian. Its shape is that of A followed by that of B. It comes from the growth estimator.
        direct_chi: The same from the mixed estimator, as a check.
        polarizability: The isotropic polarizability in bohr^3, or None if `functions` were given.
        direct_polarizability: The same from the mixed estimator.
        fixed_nodes: Whether the state has nodes. They were held fixed, so the true response is then larger.
        window: The imaginary time over which ancestors were followed.
        warnings: A sentence for each problem that was found.
        times: The window lengths of `convergence`.
        convergence: The diagonal `[times, components]` of `chi` that each of these window lengths gives.
        dmc: The `SamplingResult` of the run.
    """

    energy: Estimate
    chi: dict[tuple[str, str], Estimate | ArrayEstimate] = field(repr=False)
    direct_chi: dict[tuple[str, str], Estimate | ArrayEstimate] = field(repr=False)
    polarizability: Estimate | None
    direct_polarizability: Estimate | None
    fixed_nodes: bool
    window: float
    warnings: list[str]
    times: np.ndarray = field(repr=False)
    convergence: ArrayEstimate = field(repr=False)
    dmc: SamplingResult = field(repr=False)

    @property
    def polarizability_tensor(self) -> ArrayEstimate | None:
        """The polarizability tensor in bohr^3, or None if `functions` without a "dipole" were given."""
        if (chi := self.chi.get(("dipole", "dipole"))) is None:
            return None
        return ArrayEstimate(-np.asarray(chi.mean), np.asarray(chi.error), chi.reliable)


def run_response(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    functions: Mapping[str, Observable] | None,
    dmc: DMCSettings,
    stop: StopCriteria,
    runtime: Runtime,
) -> ResponseResult:
    """The response of `functions` to each other, or of the dipole if there are none."""
    system = hamiltonian.system.to(runtime.device)
    middle = system.electrons * system.middle

    def dipole(positions: Tensor) -> Tensor:
        return middle - positions.sum(1)

    observables = Observables(system, functions or {"dipole": dipole}, runtime.device)
    width = sum(rows.size for rows in observables.rows.values())
    if width > MOST_COMPONENTS:
        raise InputError(f"The observables have {width} components, and a response can couple {MOST_COMPONENTS}.")
    estimator = SecondOrder(observables.evaluate, width, dmc.window, linear=not functions)
    run = sample_response(hamiltonian, psi, estimator, dmc, stop, runtime, observables.evaluate)
    if not np.isfinite(run.traces[estimator].values).all():
        raise SamplingError("An observable was NaN or infinite for some walker.")
    found = estimator.responses(run.traces[estimator])

    def by_names(matrix: ArrayEstimate) -> dict[tuple[str, str], Estimate | ArrayEstimate]:
        pairs = itertools.product(observables.rows.items(), repeat=2)
        return {(a, b): matrix[rows.reshape(rows.shape + (1,) * other.ndim), other] for (a, rows), (b, other) in pairs}

    growth, direct = (None, None) if functions else estimator.isotropic(run.traces[estimator])
    warnings = run.warnings + plateau_warnings({"the response": found.growth}) + [FIXED_NODES] * system.has_nodes
    return ResponseResult(
        run.energy,
        by_names(found.growth),
        by_names(found.direct),
        growth,
        direct,
        system.has_nodes,
        estimator.length,
        warnings,
        found.times,
        found.convergence,
        run,
    )
