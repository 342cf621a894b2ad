import pytest
import torch
from support import Hydrogenic, random_positions, shaken, trial

from torchqmc.optimization.log_derivatives import LogDerivatives
from torchqmc.optimization.parameters import FreeParameters
from torchqmc.runtime.compiler import Compiler
from torchqmc.wavefunctions.base import to_kernel_layout

FUNCTIONS = {
    "everything": lambda: trial("b_cas", "flexible", optimize_orbitals=True, backflow=True),
    "prolate orbitals for each spin": lambda: trial("oh", "pade", optimize_orbitals=True),
    "backflow in the gas": lambda: trial("gas", "flexible", backflow=True),
    "a module": lambda: trial("li", "pade") * Hydrogenic(0.1),
}


@pytest.mark.parametrize("compile", [False, pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_they_are_those_of_autograd(name, compile):
    psi = shaken(FUNCTIONS[name]().requires_grad_(), 0.02)
    positions, parameters, compiler = random_positions(psi.system, 5), FreeParameters(psi.factors()), Compiler(compile)
    assert parameters.count == sum(own.numel() for own in psi.parameters())
    rows = LogDerivatives(parameters, compiler)(to_kernel_layout(positions))
    for column, log in zip(rows.T, psi(positions).log, strict=True):
        expected = torch.cat([own.flatten() for own in torch.autograd.grad(log, parameters.tensors, retain_graph=True)])
        torch.testing.assert_close(column.double(), expected, rtol=1e-3, atol=1e-4 * float(expected.abs().max()))
    assert compiler.warnings == []
