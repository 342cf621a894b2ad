"""The calls for forces and geometries."""

from typing import Unpack

from torch import nn

from torchqmc.methods.forces.relaxation import RelaxationResult
from torchqmc.methods.forces.run import ForcesResult
from torchqmc.settings import ForcesSettings
from torchqmc.systems.molecule import Molecule
from torchqmc.workflows.calls import call, in_section, sampled_by
from torchqmc.workflows.options import WindowOptions, with_options


@with_options
def forces(
    system: Molecule,
    psi: nn.Module | None = None,
    *,
    method: str = ForcesSettings.method,
    **runtime: Unpack[WindowOptions],
) -> ForcesResult:
    """The forces on all nuclei from one run, with the energy, the dipole and the quadrupole.

    Here `target_error` is the largest error of a component of the forces, in Hartree / bohr. `settings` takes the key
    `forces.response` and, without `psi`, those of `trial_wavefunction`.

    Args:
        system: The molecule.
        psi: The trial function. None builds one, which lets the forces include the response of its orbitals.
        method: "dmc" or "vmc".

    Returns:
        A `ForcesResult`.

    Raises:
        InputError: If the system has no nuclei, or for the causes in `dmc`.
        ConvergenceError: If the SCF does not converge.
        SamplingError: If `psi` or its local energy is not finite, or the weights overflow.

    Example:
        A stretched H2 pulls together with 0.0888 Hartree / bohr.

        >>> import torchqmc
        >>> hydrogen = torchqmc.Molecule("H 0 0 0; H 0 0 2")
        >>> found = torchqmc.forces(hydrogen, walkers=100, steps=5000, seed=1, settings={"jastrow.kind": "pade"})
        >>> found.forces[0, 2].agrees_with(0.0888)
        True
    """
    return call("forces", system, *sampled_by(method, in_section("forces", method=method), runtime), psi=psi)


@with_options
def relax(
    system: Molecule, *, method: str = ForcesSettings.method, **runtime: Unpack[WindowOptions]
) -> RelaxationResult:
    """The nearest geometry at which the forces vanish. It needs PySCF, which gives the curvature for its steps.

    `target_error` is that of the last forces, by default 5e-4 Hartree / bohr. `steps` holds for each geometry, and
    `max_minutes` for all together. `settings` takes `relax.geometries` and the keys of `forces`.

    Args:
        system: The molecule at the start.
        method: "dmc" or "vmc".

    Returns:
        A `RelaxationResult`.

    Raises:
        InputError: If the system has fewer than two nuclei.
        ConvergenceError: If an SCF does not converge.
        SamplingError: If the weights overflow.

    Example:
        >>> import torchqmc
        >>> hydrogen = torchqmc.Molecule("H 0 0 0; H 0 0 1.45")
        >>> found = torchqmc.relax(hydrogen, walkers=100, steps=500, seed=1, settings={"jastrow.kind": "pade"})
        >>> found.bonds[0, 1].agrees_with(1.401)
        True
    """
    return call("relax", system, *sampled_by(method, in_section("forces", method=method), runtime))
