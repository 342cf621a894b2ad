import numpy as np
import pytest
import torch
from pyscf import gto, scf
from support import assert_agrees, random_positions

import torchqmc
from torchqmc import InputError, Molecule
from torchqmc.meanfield.gaussian.displaced import responding_orbitals
from torchqmc.meanfield.gaussian.solve import GaussianProblem
from torchqmc.methods.forces.modes import following, internal_modes
from torchqmc.methods.forces.slopes import displaced_systems
from torchqmc.settings import OrbitalSettings
from torchqmc.wavefunctions.base import to_kernel_layout
from torchqmc.wavefunctions.slater.determinant import slaters_of

BARE = {"jastrow.kind": "none", "orbitals.basis": "vdz"}


def hartree_fock(atoms, **options):
    return scf.RHF(gto.M(atom=atoms, unit="bohr", verbose=0, **options)).run()


def test_a_bare_determinant_has_the_forces_and_the_moments_of_hartree_fock():
    atoms = "Be 0 0 0; H 0.3 0 2.2; H 0 1.5 -2.4"
    field = hartree_fock(atoms, basis="ccecp-cc-pvdz", ecp="ccecp")
    found = torchqmc.forces(Molecule(atoms, ecp="ccecp"), method="vmc", walkers=400, steps=900, seed=1, settings=BARE)
    centre = field.mol.atom_charges() @ field.mol.atom_coords() / 4
    theirs = -field.Gradients().kernel(), field.dip_moment(unit="au"), field.quad_moment(unit="au", origin=centre)
    for ours, exact, bound in zip(
        (found.forces, found.dipole, found.quadrupole), theirs, (2e-3, 0.02, 0.1), strict=True
    ):
        for index in np.ndindex(exact.shape):
            assert_agrees(ours[index], exact[index], bound)
    np.testing.assert_allclose(found.covariance.diagonal() ** 0.5, found.forces.error.ravel(), rtol=0.5)
    assert not found.warnings


@pytest.mark.parametrize(
    ("atoms", "keys"),
    [
        ("Li 0 0 0; H 0 0 2.5", {}),
        ("Be 0 0 0; H 0 0 2.5", {"method": "uks"}),
        ("Be 0 0 0; H 0 0 2.5", {"cartesian": True}),
        ("O 0 0 0; H 0 0 1.8", {}),
    ],
)
def test_the_response_of_the_orbitals_is_that_of_a_new_solution(atoms, keys):
    system, settings = Molecule(atoms), OrbitalSettings(basis="vdz", **keys)
    (pair,) = displaced_systems(system, internal_modes(system.nuclei.numpy()))
    positions = to_kernel_layout(random_positions(system, 20))

    def solved(molecule):
        named = {f"orbitals.{key}": value for key, value in keys.items()} | {"orbitals.cusp_correction": False}
        return torchqmc.trial_wavefunction(molecule, settings=BARE | named)

    psi = solved(system)
    held, responding = ([following(psi, displaced) for displaced in pair] for _ in range(2))
    for displaced, orbitals in zip(
        responding, responding_orbitals(GaussianProblem(system, settings), psi.orbitals, [pair])[0], strict=True
    ):
        slaters_of(displaced)[0].orbitals = orbitals
    exact, ours, without = (
        torch.sub(*(function.derivatives(positions).log for function in both))
        for both in (map(solved, pair), responding, held)
    )
    assert (ours - exact).abs().median() < 0.03 * (without - exact).abs().median()


@pytest.mark.slow
def test_dmc_gives_the_exact_force_of_stretched_hydrogen_to_its_target():
    found = torchqmc.forces(Molecule("H 0 0 0; H 0 0 2"), timestep=0.02, target_error=5e-4, seed=1)
    assert_agrees(found.forces[0, 2], 0.08879, 5e-4)


@pytest.mark.slow
def test_symmetric_forces_and_moments_are_those_of_hartree_fock():
    """Two of the three modes are sampled, and what symmetry forbids is exactly zero."""
    atoms = "Be 0 0 0; H 0 2.2 1; H 0 -2.2 1"
    field = hartree_fock(atoms, basis="ccecp-cc-pvdz", ecp="ccecp")
    found = torchqmc.forces(Molecule(atoms, ecp="ccecp"), method="vmc", walkers=400, steps=1200, seed=1, settings=BARE)
    exact = -field.Gradients().kernel()
    for index in ((0, 2), (1, 1), (2, 2)):
        assert_agrees(found.forces[index], exact[index], 2e-3)
    assert_agrees(found.dipole[2], field.dip_moment(unit="au")[2], 0.02)
    np.testing.assert_allclose(found.forces.mean[1], found.forces.mean[2] * (1, -1, 1), atol=1e-12)
    assert found.forces[0, 1].error == found.dipole[1].error == found.quadrupole[1, 2].error == 0
    assert np.linalg.matrix_rank(found.covariance, 1e-14) == 2


def test_a_given_function_is_held_and_says_so():
    system = Molecule("Li 0 0 0; H 0 0 3")
    psi = torchqmc.trial_wavefunction(system, jastrow="pade", b=0.5)
    found = torchqmc.forces(system, psi, walkers=20, steps=20, window=0.1, seed=1)
    assert any("response of the orbitals" in warning for warning in found.warnings)


def test_what_has_no_forces():
    assert not torchqmc.forces(Molecule("He"), method="vmc", walkers=20, steps=20, settings=BARE).forces.mean.any()
    with pytest.raises(InputError, match="has none"):
        torchqmc.forces(torchqmc.Hooke())
    with pytest.raises(InputError, match="One atom"):
        torchqmc.relax(Molecule("He"))
