"""The response of any observables to each other, and the polarizability."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchqmc.errors import InputError, SamplingError
from torchqmc.estimators.observables import Observable, Observables
from torchqmc.estimators.second_order import SecondOrder
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.methods.responses.nodes import FreeElectrons, Sampled, corrected, isotropic
from torchqmc.methods.responses.sample import sample_response
from torchqmc.run_warnings import FixedNodes, RunWarning, not_of_the_energy, prefixed
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.free import EigenstateStep
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.symmetry import shared_symmetry
from torchqmc.settings import DMCSettings, StopCriteria
from torchqmc.stats.error_budget import ErrorBudget
from torchqmc.stats.estimate import ArrayEstimate, Estimate, combination, plateau_warnings
from torchqmc.systems.point_group import PointGroup
from torchqmc.wavefunctions.base import WaveFunction

MOST_COMPONENTS = 40

SAFETY = 2
"""The time-step error that is left is about as large as what was added back, so a bound needs more."""

FIXED_NODES = FixedNodes("The nodes were held fixed. In a real field they move too, so the true response is larger.")
CORRECTED = FixedNodes(
    "The nodes were held fixed. The polarizability is corrected with independent electrons, which assumes that the "
    "nodes hinder those alike. It can be far off if several configurations matter, as in Be."
)


@dataclass(frozen=True, eq=False)
class ResponseResult:
    """The static linear response, as `response` returns it, in Hartree atomic units.

    Attributes:
        energy: The DMC energy.
        chi: For each pair of names `(A, B)`, the derivative of the average of A with respect to s when s B is added to
            the Hamiltonian. Its shape is that of A followed by that of B. It comes from the growth estimator.
        direct_chi: The same from the mixed estimator, as a check.
        polarizability: The isotropic polarizability in bohr^3, or None if `functions` were given. That of an atom or a
            molecule is corrected for the fixed nodes.
        direct_polarizability: The same from the mixed estimator.
        fixed_nodes: Whether the state has nodes. They were held fixed in `chi`, so the true response is then larger.
        window: The imaginary time over which ancestors were followed.
        warnings: A sentence for each problem that was found.
        times: The window lengths of `convergence`.
        convergence: The diagonal `[times, components]` of `chi` that each of these window lengths gives.
        dmc: The `SamplingResult` of the run.
        polarizability_tensor: The whole tensor of `polarizability`. If `functions` were given, it is minus the `chi` of
            their "dipole", or None without one.
        fixed_node_polarizability: The isotropic polarizability without the correction for the nodes.
        timestep_bias: An estimated bound on the time-step error of `polarizability`, in bohr^3.
    """

    energy: Estimate
    chi: dict[tuple[str, str], Estimate | ArrayEstimate] = field(repr=False)
    direct_chi: dict[tuple[str, str], Estimate | ArrayEstimate] = field(repr=False)
    polarizability: Estimate | None
    direct_polarizability: Estimate | None
    fixed_nodes: bool
    window: float
    warnings: list[RunWarning]
    times: np.ndarray = field(repr=False)
    convergence: ArrayEstimate = field(repr=False)
    dmc: SamplingResult = field(repr=False)
    polarizability_tensor: ArrayEstimate | None = field(default=None, repr=False)
    fixed_node_polarizability: Estimate | None = None
    timestep_bias: float | None = None

    @property
    def error_budget(self) -> ErrorBudget:
        """That of the energy."""
        return self.dmc.error_budget


def _averaged(sampled: Sampled, group: PointGroup) -> Sampled:
    if len(group.rotations) == 1:
        return sampled
    average = group.tensor_average(2)
    return lambda function: sampled(lambda tensors: function((tensors.reshape(-1, 9) @ average.T).reshape(-1, 3, 3)))


def run_response(
    hamiltonian: Hamiltonian,
    psi: WaveFunction,
    functions: Mapping[str, Observable] | None,
    dmc: DMCSettings,
    stop: StopCriteria,
    runtime: Runtime,
    free: FreeElectrons | None = None,
) -> ResponseResult:
    """The response of `functions` to each other, or of the dipole if there are none. `free` electrons correct that."""
    system = hamiltonian.system.to(runtime.device)
    middle = system.electrons * system.middle

    def dipole(positions: Tensor) -> Tensor:
        return middle - positions.sum(1)

    observables = Observables(system, functions or {"dipole": dipole}, runtime.device)
    width = sum(rows.size for rows in observables.rows.values())
    if width > MOST_COMPONENTS:
        raise InputError(f"The observables have {width} components, and a response can couple {MOST_COMPONENTS}.")
    estimator, share = SecondOrder(observables.evaluate, width, dmc.window, linear=not functions), 0.6 if free else 1
    group = PointGroup.trivial(system) if functions else shared_symmetry(hamiltonian, psi, runtime).group
    run = sample_response(hamiltonian, psi, estimator, dmc, stop.share(share), runtime, observables.evaluate)
    if not np.isfinite(run.traces[estimator].values).all():
        raise SamplingError("An observable was NaN or infinite for some walker.")
    found = estimator.responses(run.traces[estimator])

    def by_names(matrix: ArrayEstimate) -> dict[tuple[str, str], Estimate | ArrayEstimate]:
        pairs = itertools.product(observables.rows.items(), repeat=2)
        return {(a, b): matrix[rows.reshape(rows.shape + (1,) * other.ndim), other] for (a, rows), (b, other) in pairs}

    chi, warnings = by_names(found.growth), run.warnings + plateau_warnings({"the response": found.growth})
    held = [_averaged(partial(estimator.of_tensor, run.traces[estimator], direct), group) for direct in (False, True)]
    dipole_chi = chi.get(("dipole", "dipole"))
    tensor = combination((-1, dipole_chi)) if dipole_chi else None
    tensor = tensor if functions else held[0](lambda tensors: tensors)
    growth, direct = (None if functions else estimator(isotropic)[()] for estimator in held)
    result = ResponseResult(
        run.energy,
        chi,
        by_names(found.direct),
        growth,
        direct,
        system.has_nodes,
        estimator.length,
        warnings + [CORRECTED if free else FIXED_NODES] * system.has_nodes,
        found.times,
        found.convergence,
        run,
        tensor,
        growth,
        None if functions else SAFETY * float(isotropic(estimator.added_back(run.traces[estimator]))),
    )
    if not free:
        return result

    other = SecondOrder(observables.evaluate, width, dmc.window, linear=True)
    alike, rest = replace(dmc, steps=run.steps, timestep=run.timestep), StopCriteria(None, stop.max_minutes)
    with runtime.monitor.stage("free electrons"):
        arguments = other, alike, rest.share(1 - share), runtime, observables.evaluate, EigenstateStep
        free_run = sample_response(hamiltonian, free.determinant, *arguments)
    theirs = _averaged(partial(other.of_tensor, free_run.traces[other], False), group)
    (tensor, growth), (_, direct) = (corrected(estimator, theirs, free.polarizability) for estimator in held)
    warnings = prefixed("For the free electrons", not_of_the_energy(free_run.warnings))
    warnings = result.warnings + warnings + plateau_warnings({"the corrected polarizability": tensor})
    return replace(
        result, polarizability=growth, direct_polarizability=direct, polarizability_tensor=tensor, warnings=warnings
    )
