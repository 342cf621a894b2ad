"""The calls that sample an energy."""

from collections.abc import Mapping, Sequence
from typing import Unpack

from torch import nn

from torchqmc.api.options import DMCOptions, ExtrapolationOptions, VMCOptions, with_options
from torchqmc.api.translate import call, in_section
from torchqmc.estimators.observables import Observable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.sampling.result import SamplingResult
from torchqmc.sampling.timestep import TimestepResult
from torchqmc.settings import ExtrapolationSettings
from torchqmc.systems.base import System


@with_options
def vmc(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    observables: Mapping[str, Observable] | None = None,
    **runtime: Unpack[VMCOptions],
) -> SamplingResult:
    """The variational energy of `psi`. The run ends at the first of `steps`, `target_error` and `max_minutes`.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call("vmc", system, {}, runtime, psi=psi, observables=observables)


@with_options
def dmc(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    observables: Mapping[str, Observable] | None = None,
    **runtime: Unpack[DMCOptions],
) -> SamplingResult:
    """The fixed-node energy of `psi` at one time step. It ends as `vmc` does.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call("dmc", system, {}, runtime, psi=psi, observables=observables)


@with_options
def timestep(
    system: System | Hamiltonian,
    psi: nn.Module,
    *,
    timesteps: Sequence[float] = (),
    order: int = ExtrapolationSettings.order,
    **runtime: Unpack[ExtrapolationOptions],
) -> TimestepResult:
    """The fixed-node energy of `psi` at zero time step. `steps` and `target_error` are for all runs together.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call("timestep", system, in_section("extrapolation", timesteps=timesteps, order=order), runtime, psi=psi)
