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
    """A trial function with better nodes, by self-healing DMC, and its fixed-node energy.

    Self-healing DMC (Reboredo, Hood and Kent, Phys. Rev. B 79, 195117) repeatedly projects the walkers' distribution
    onto CSFs and takes the projections as the new coefficients. An independent DMC run of the healed function follows.
    `steps` (by default 10000) and `target_error` refer to that run, which gets two fifths of `max_minutes`. `walkers`
    also applies to healing and to optimising the Jastrow factor. `settings` takes the sections `heal`, `jastrow` and
    `optimize`, `orbitals.cusp_correction` and `orbitals.cutoff`, and the keys of `scf` if orbitals have to be computed.

    Args:
        system: A `Molecule` or a `Box`.
        psi: The function to start from, which is not changed. A multideterminant expansion is healed as it is. A single
            determinant is replaced by excitations of `orbitals`, and the other factors are kept. None builds the
            function from `orbitals` and `jastrow`.
        orbitals: A result of `scf`, `ci`, `invert` or `load_orbitals`, or a PySCF calculation. None runs `scf`.
        jastrow: The Jastrow factor, as for `trial_wavefunction`, if `psi` is None. None means the three-body Jastrow
            factor, and in the box only the cusp.
        start: The first coefficients. "auto" keeps those given, "determinant" only the largest, "ci" takes them from
            CI, "random" draws them, and "orthogonal" makes the function orthogonal to the exact state of the box.
        scheme: "branching" for DMC, "fixed" for a fixed population without branching, or "auto" for the first and then
            the second.
        excitations: The highest excitation level; 2 means singles and doubles.
        active: The numbers of active electrons and orbitals. By default a molecule's n valence electrons, at most 24,
            are active in 4 n + 5 orbitals.
        coefficients: The most CSFs.
        relative_error: A coefficient whose relative error is larger than this is set to zero.
        tolerance: Healing ends once the normalised coefficients have stopped drifting and the norm of their errors is
            below this. None means 0.0005 for each active electron.
        iterations: The most projections.
        healing_steps: The most measured steps in all projections together.

    Returns:
        A `HealingResult` with the healed function, its energy and coefficients, and each iteration.

    Raises:
        InputError: If the system is neither a molecule nor the box, `psi` does not hold exactly one determinant factor
            from torchqmc, `active` does not fit the system, `start` is "orthogonal" outside the box, or an argument
            is out of range.
        ConvergenceError: If the SCF does not converge.
        SamplingError: If the function or its local energy is not finite, or the weights overflow.

    Example:
        >>> import torchqmc
        >>> box = torchqmc.Box("cosine")
        >>> quick = {"walkers": 100, "steps": 50, "timestep": 0.002, "seed": 1}
        >>> result = torchqmc.heal(box, start="random", coefficients=10, healing_steps=300, **quick)
        >>> result.ci_overlap > 0.95  # with the exact ground state
        True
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
    """A compact trial function for the box that has nearly the nodes of a healed one.

    It fits a one-body nodal potential, whose lowest determinants times a Jastrow factor reproduce the DMC distribution
    of the healed function. There are three DMC runs: of the healed function, the compact one, and the determinants
    before the fit. `steps` (by default 5000) and `target_error` apply to each, and they share `max_minutes`. `settings`
    takes the section `compress` and all that `heal` takes.

    Args:
        system: A `Box`.
        psi: A healed function, which is not changed. If it is None or a single determinant, `heal` runs first.
        determinants: The number of determinants in the compact function.
        cosines: The terms of the potential's cosine series along each axis, from 2 to 8.

    Returns:
        A `CompressionResult` with the compact function, its potential, and the energies to compare.

    Raises:
        InputError: If the system is not the box, or for the same causes as in `heal`.
        SamplingError: If a function or its local energy is not finite, or the weights overflow.

    Example:
        >>> import torchqmc
        >>> box = torchqmc.Box("cosine")
        >>> psi = torchqmc.trial_wavefunction(box, orbitals=torchqmc.ci(box), jastrow="none", determinants=10)
        >>> result = torchqmc.compress(box, psi, cosines=2, walkers=100, steps=50, timestep=0.002, seed=1)
        >>> result.ci_overlap > 0.95  # with the exact ground state
        True
    """
    keys = in_section("compress", determinants=determinants, cosines=cosines)
    return call("compress", system, keys, runtime, implied=_optimizing_alike(runtime), psi=psi)


def _optimizing_alike(options: DMCOptions) -> dict[str, int]:
    """The setting that optimises the Jastrow factor with as many walkers as healing uses."""
    return {"optimize.walkers": max(16, options.get("walkers", DMCSettings.walkers))}
