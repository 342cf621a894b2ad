"""The calls that improve the nodes."""

from collections.abc import Sequence
from typing import Unpack

from torch import nn

from torchqmc.api.options import DMCOptions, with_options
from torchqmc.api.translate import call, in_section
from torchqmc.healing.run import HealingResult
from torchqmc.meanfield.reference import Reference
from torchqmc.models.box.compression import CompressionResult
from torchqmc.settings import CompressSettings, DMCSettings, HealSettings
from torchqmc.systems.base import System


@with_options
def heal(
    system: System,
    psi: nn.Module | None = None,
    *,
    orbitals: Reference | object = None,
    jastrow: str | None = None,
    start: str = HealSettings.start,
    scheme: str = HealSettings.scheme,
    excitations: int = HealSettings.excitations,
    active: Sequence[int] = (),
    coefficients: int = HealSettings.coefficients,
    relative_error: float = HealSettings.relative_error,
    tolerance: float | None = None,
    iterations: int = HealSettings.iterations,
    healing_steps: int = HealSettings.steps,
    **runtime: Unpack[DMCOptions],
) -> HealingResult:
    """Self-healing DMC, and an independent DMC run of the healed function, for `steps` or to `target_error`.

    Args:
        system: The system.
        psi: It is not changed. Its many determinants heal as they are; one gives way to the excitations of
            `orbitals`. Without it, a `jastrow` factor is made: by default flexible, and in the box only a cusp.
        start: "auto" for the coefficients that are given, "determinant", "ci", "random" or "orthogonal".
        scheme: "branching", "fixed" for a fixed population, or "auto" for one after the other.
        excitations, active, coefficients: The most electrons that move, the active electrons and orbitals, and the
            most spin-adapted sums.
        relative_error: Beyond which a coefficient is dropped.
        tolerance: The noise of the coefficients at which healing ends, unless `iterations` or `healing_steps` do.

    Returns:
        Its result.
    """
    keys = in_section("heal", start=start, scheme=scheme, excitations=excitations, active=active, steps=healing_steps)
    keys |= in_section("heal", coefficients=coefficients, relative_error=relative_error, tolerance=tolerance)
    keys |= {"heal.iterations": iterations, "jastrow.kind": jastrow}
    return call("heal", system, keys, runtime, implied=_optimizing_alike(runtime), psi=psi, orbitals=orbitals)


@with_options
def compress(
    system: System,
    psi: nn.Module | None = None,
    *,
    determinants: int = CompressSettings.determinants,
    cosines: int = CompressSettings.cosines,
    **runtime: Unpack[DMCOptions],
) -> CompressionResult:
    """For the box: the potential whose first `determinants` have nearly the nodes of the healed `psi`.

    Args:
        system: The system.
        cosines: Along each axis of the potential's series.
        steps: Of each of the three DMC runs.

    Returns:
        Its result.
    """
    keys = in_section("compress", determinants=determinants, cosines=cosines)
    return call("compress", system, keys, runtime, implied=_optimizing_alike(runtime), psi=psi)


def _optimizing_alike(options: DMCOptions) -> dict[str, int]:
    """The Jastrow factor is optimised with as many walkers as heal it."""
    return {"optimize.walkers": max(16, options.get("walkers", DMCSettings.walkers))}
