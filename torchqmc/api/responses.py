"""The call for static response."""

from collections.abc import Mapping
from typing import Unpack

from torch import nn

from torchqmc.api.options import WindowOptions, with_options
from torchqmc.api.translate import call
from torchqmc.estimators.observables import Observable
from torchqmc.hamiltonian.hamiltonian import Hamiltonian
from torchqmc.models.electron_gas.response import GasResponseResult
from torchqmc.responses.run import ResponseResult
from torchqmc.systems.base import System


@with_options
def response(
    system: System | Hamiltonian,
    psi: nn.Module,
    functions: Mapping[str, Observable] | None = None,
    **runtime: Unpack[WindowOptions],
) -> ResponseResult | GasResponseResult:
    """The static response of `functions` of the positions to each other, with the nodes held fixed.

    Without them it is the polarizability or, for the electron gas, the density response at all wave vectors.

    Args:
        system: The system.
        steps: By default 32 windows.
        timestep: By default a small share of the relaxation time, and for the gas rs^2 / 100.
        window: The imaginary time over which a walker remembers. By default it follows the relaxation time.

    Returns:
        Its result.
    """
    return call("response", system, {}, runtime, psi=psi, observables=functions)
