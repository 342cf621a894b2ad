"""The tables of three_body.h, which is the twin of every Jastrow factor that is made of polynomials."""

import torch
from torch import Tensor

from torchqmc.runtime.native import Native, native
from torchqmc.systems.base import System
from torchqmc.wavefunctions.jastrow.features import Centres
from torchqmc.wavefunctions.jastrow.radial import recentred


def polynomial_jastrow(
    system: System,
    rate: Tensor | float,
    two_body: Tensor | None,
    cutoff: Tensor | None = None,
    centres: Centres | None = None,
    one_body: Tensor | None = None,
    couplings: Tensor | None = None,
    additive: bool = False,
) -> Native | None:
    """Each term is given by the powers of its scaled distance, or is absent.

    Args:
        two_body: `[powers, spin, spin]`.
        one_body: `[powers, spin, elements]`.
        couplings: `[powers, spin, spin, s, t]`.
        additive: Whether the `couplings` are zero unless s or t is.
    """
    if system.dimension != 3:
        return None
    nothing = torch.zeros(1, 0, dtype=torch.float64)
    places = _by_element(system, centres) if centres else (nothing[0],) * 4
    basis = centres.basis.flatten(1) if centres and couplings is not None else nothing
    tables = [
        recentred(basis),
        recentred(nothing if one_body is None else one_body),
        recentred(nothing.new_zeros(1, 2, 2) if two_body is None else two_body),
        recentred(nothing.view(1, 0, 0, 0, 0) if couplings is None else couplings),
    ]
    scale = 0.0 if cutoff is None else cutoff**-2
    members = system.native_cell(), system.up, system.electrons, *places, rate, scale, *tables
    sizes = [*(table.shape[-1] for table in tables), len(tables[0]), int(additive)]
    return native("wavefunctions/jastrow/three_body.h", "ThreeBodyJastrow", *members, sizes=sizes)


def _by_element(system: System, centres: Centres) -> tuple[Tensor, ...]:
    order, starts = centres.by_element()
    return system.centre_positions[order], order, starts, centres.rates[order]
