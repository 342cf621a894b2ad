import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyscf import scf
from support import random_positions
from support.peers import molecule

import torchqmc
from torchqmc.orbitals.cusp import gaussian_orbitals
from torchqmc.orbitals.radial_tables import radial_table
from torchqmc.wavefunctions.base import to_kernel_layout

WATER = "O 0.1 0 0; H 0 1.4 1.1; H 0.2 -1.4 1.1"


@pytest.mark.parametrize("cartesian", [False, True])
def test_values_and_derivatives_up_to_g_functions(cartesian):
    mol = molecule("C 0 0.1 0; H 1 1 1.5", {"C": "cc-pvqz", "H": "6-31g"}, spin=1, cart=cartesian)
    rng, field = np.random.default_rng(0), scf.UHF(mol)
    field.mo_coeff, field.mo_energy = rng.normal(size=(2, mol.nao, 4)), np.zeros((2, 4))
    field.mo_occ, field.converged = np.array([[1, 1, 1, 1], [1, 1, 1, 0]]), True
    state, points = torchqmc.load_orbitals(field), rng.normal(size=(30, 3))
    orbitals = gaussian_orbitals(state.system, state.basis, *state.orbitals, cusp_correction=False)
    value, gradient, laplacian = orbitals(torch.tensor(points.T)[:, None].expand(3, 2, 30), torch.arange(2))
    theirs = np.einsum(
        "dpf,sfo->dosp", mol.eval_ao(f"GTOval_{'cart' if cartesian else 'sph'}_deriv2", points), field.mo_coeff
    )
    np.testing.assert_allclose(
        [value, *gradient, laplacian], [*theirs[:4], theirs[[4, 7, 9]].sum(0)], atol=1e-10, rtol=0
    )


@pytest.mark.parametrize("ecp", [None, "ccecp", {"O": "bfd"}])
def test_placement_and_order_do_not_matter(ecp):
    first = torchqmc.Molecule(WATER, ecp=ecp)
    rotation = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))).Q
    atoms = list(zip(first.symbols, (first.nuclei @ rotation + 3).tolist(), strict=True))
    functions = [
        torchqmc.trial_wavefunction(system, orbitals=torchqmc.scf(system, basis="vdz"), optimize=False)
        for system in (first, torchqmc.Molecule(atoms[::-1], ecp=ecp))
    ]
    positions, found = random_positions(first), []
    for psi, points in zip(functions, map(to_kernel_layout, (positions, positions @ rotation + 3)), strict=True):
        found.append((psi.derivatives(points).kinetic_energy, psi.system.potential(points)))
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-3)


def test_the_cusp_correction_calms_the_core():
    neon, radii = torchqmc.Molecule("Ne", charge=9), torch.linspace(1e-4, 0.3, 300, dtype=torch.float64)
    state, points = torchqmc.scf(neon, basis="unc-cc-pvtz"), radii * torch.eye(3)[0, :, None, None]
    for corrected, calm in ((True, True), (False, False)):
        psi = torchqmc.trial_wavefunction(neon, orbitals=state, jastrow="none", cusp_correction=corrected)
        assert ((psi.derivatives(points).kinetic_energy + neon.potential(points) + 50).abs().max() < 3) == calm


def test_a_p_orbital_gets_its_cusp_too():
    """The 2p state of Ne9+ has the energy -12.5. Uncorrected, its local energy falls as -10 / r."""
    neon, radii = torchqmc.Molecule("Ne", charge=9), torch.linspace(1e-3, 0.4, 300, dtype=torch.float64)
    state = torchqmc.scf(
        neon, basis="unc-cc-pvtz", settings={"orbitals.occupations.irreps": {"s": [0, 0], "p": [1, 0]}}
    )
    points = radii * torch.tensor([0.6, 0.64, 0.48])[:, None, None]
    for corrected in (True, False):
        psi = torchqmc.trial_wavefunction(neon, orbitals=state, jastrow="none", cusp_correction=corrected)
        energies = psi.derivatives(points).kinetic_energy + neon.potential(points)
        assert ((energies + 12.5).abs().max() < 3) == corrected


@given(st.floats(0.02, 0.5), st.floats(1.7, 4), st.integers(3, 10), st.floats(0, 0.4), st.randoms())
def test_a_radial_table_holds_its_contraction_at_any_distance(least, ratio, count, cusp_radius, random):
    exponents, weights = least * ratio ** np.arange(count), np.array([random.uniform(0.1, 1) for _ in range(count)])
    if (table := radial_table(tuple(exponents), tuple(weights), cusp_radius)) is None:
        assert exponents[-1] > 1000 * least * (ratio - 1)
        return
    squares = cusp_radius**2 + np.geomspace(1e-6, 1e6, 300)
    mantissas, octaves = np.frexp(u := np.minimum(1 + table.scale * squares, 65535))
    halves = (mantissas >= 0.75).astype(int)
    rest = u - 2.0 ** (octaves - 1) * (1.25 + halves / 2)
    ours = np.polynomial.polynomial.polyval(rest, table.coefficients[:, 2 * octaves - 2 + halves], tensor=False)
    exact = np.exp(-np.outer(squares, exponents - least)) @ weights
    np.testing.assert_allclose(ours, exact, atol=1e-7 * weights.sum())
