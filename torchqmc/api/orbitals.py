"""The calls that give orbitals."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchqmc.api.translate import call, in_section
from torchqmc.errors import InputError
from torchqmc.meanfield.gaussian.files import reference_from
from torchqmc.meanfield.gaussian.reference import GaussianReference
from torchqmc.meanfield.prolate.kohn_sham import AxialPotential
from torchqmc.meanfield.reference import Reference
from torchqmc.runtime.monitor import Monitor
from torchqmc.settings import OrbitalSettings
from torchqmc.systems.base import System
from torchqmc.systems.pseudopotential import Ecp


def scf(
    system: System,
    *,
    xc: str | None = None,
    basis: str | None = None,
    method: str | None = None,
    active: Sequence[int] = (),
    natural: bool = False,
    cartesian: bool = False,
    occupations: Mapping[str, Sequence[int]] | None = None,
    potential: AxialPotential | None = None,
    extent: float | None = None,
    resolution: float = 1.0,
    max_iterations: int = OrbitalSettings.max_iterations,
    monitor: Monitor | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Reference:
    """Orbitals: prolate Kohn-Sham ones for an atom or diatomic, else, or given a `basis` or `method`, PySCF's.

    Args:
        system: The system.
        xc: "lda" (the default), "xlda" or "xkli"; in a Gaussian basis, a functional in place of Hartree-Fock.
        method: "hf", "uhf", "dft", "uks", "casscf", "casci", "cisd", or the name of a functional.
        active: Electrons and orbitals of an active space.
        natural: Whether determinants are built from natural orbitals.
        occupations: Electrons with |m| = 0, 1, ... for each spin, as in {"up": [2, 2], "down": [2]}.
        potential: An extra potential of points `[..., 3]`, symmetric about the bond, or for an atom about z.
        extent: How far prolate orbitals may reach beyond the nuclei, in bohr.
        resolution: Scales the size of their basis.

    Returns:
        Its result.
    """
    if set(occupations or ()) - {"up", "down"}:
        raise InputError(f'occupations must have the keys "up" and "down", not {list(occupations or ())}.')
    kind = "prolate" if potential or any(map(len, (occupations or {}).values())) else None
    keys = in_section("orbitals", kind=kind, xc=xc, basis=basis, method=method, active=active, natural=natural)
    keys |= in_section(
        "orbitals", cartesian=cartesian, extent=extent, resolution=resolution, max_iterations=max_iterations
    )
    keys |= in_section("orbitals.occupations", **occupations or {})
    return call("scf", system, keys, {"monitor": monitor, "settings": settings}, potential=potential)


def ci(
    system: System,
    *,
    basis: str | None = None,
    monitor: Monitor | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Reference:
    """The exact state of the box, or CISD of a molecule in a Gaussian `basis`.

    Args:
        system: The system.

    Returns:
        Its result.
    """
    return call("ci", system, {"orbitals.basis": basis}, {"monitor": monitor, "settings": settings})


def load_orbitals(source: str | Path | object, *, ecp: Ecp = None, charge: int | None = None) -> GaussianReference:
    """From a Molden file, a TREXIO file, a PySCF checkpoint or a PySCF object. Their molecule is `.system`.

    Args:
        ecp: The pseudopotential of a file that was made with one and does not hold it.
        charge: Confirms the charge that the file's occupations give.

    Returns:
        Its result.
    """
    return reference_from(source, ecp, charge)
