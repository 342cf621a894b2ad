"""Selected CI, against PySCF's full CI."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import ao2mo, fci, gto, scf

import torchqmc
from torchqmc.expansions.determinants import parity
from torchqmc.expansions.integrals import Integrals, connected, sign_of_move
from torchqmc.expansions.selection import candidates, selected_ci


def chain(spin):
    """Bent, so that it has no symmetry."""
    mol = gto.M(atom="H 0 0 0; H 0 0.2 1; H 0.5 0 2; H 0 1 3", basis="6-31g", charge=spin % 2, spin=spin, verbose=0)
    field = scf.RHF(mol).run()
    rows = field.mo_coeff
    repulsion = ao2mo.restore(1, ao2mo.kernel(mol, rows), mol.nao)
    start = tuple(tuple(range(count)) for count in mol.nelec)
    return field, Integrals(0, mol.energy_nuc(), rows.T @ field.get_hcore() @ rows, repulsion), start


@pytest.mark.parametrize("spin", [0, 1, 2, 4])
def test_without_a_limit_it_is_full_ci(spin):
    field, integrals, start = chain(spin)
    exact, vector = (solver := fci.FCI(field)).kernel()
    energy, state = selected_ci(integrals, start, 20_000)
    assert energy == pytest.approx(exact, abs=1e-7)
    density = integrals.density_matrix(integrals.strings_of(state), np.array(list(state.values())))
    np.testing.assert_allclose(density, solver.make_rdm1(vector, len(density), field.mol.nelec), atol=1e-4)


@given(st.integers(1, 4), st.integers(0, 3), st.integers(1, 2), st.randoms())
def test_sorting_finds_the_pairs_that_comparing_all_finds(up, down, most, random):
    def string(count):
        return sum(1 << 9 * k for k in random.sample(range(8), count))

    strings = np.array(list({(string(up), string(down)) for _ in range(30)}), np.uint64)
    moved = np.bitwise_count(strings[:, None] ^ strings).sum(2) // 2
    assert sorted(np.sort(connected(strings, most).T).tolist()) == np.argwhere(np.triu(moved <= most, 1)).tolist()


def test_a_tenth_of_the_determinants_has_most_of_the_correlation_energy():
    field, integrals, start = chain(0)
    exact, (energy, state) = fci.FCI(field).kernel()[0], selected_ci(integrals, start, 78)
    assert 60 < len(state) <= 78
    assert 0 < energy - exact < 0.1 * (field.e_tot - exact)


def test_the_missing_weight_estimates_that_of_full_ci():
    _, integrals, start = chain(0)
    small, whole = (selected_ci(integrals, start, size)[1] for size in (78, 20_000))
    missing = sum(amplitude**2 for determinant, amplitude in whole.items() if determinant not in small)
    assert candidates(integrals, small, 1000).weight == pytest.approx(missing, rel=0.4)


@given(st.sets(st.integers(0, 63), min_size=2), st.data())
def test_the_sign_of_a_move_is_that_of_the_permutation(orbitals, data):
    hole, particle, *others = data.draw(st.permutations(sorted(orbitals)))
    occupied = sorted([hole, *others])
    string = np.array([sum(1 << k for k in occupied)], dtype=np.uint64)
    moved = [particle if k == hole else k for k in occupied]
    assert sign_of_move(string, np.array([hole]), np.array([particle])) == parity(moved)


def test_the_method_gives_a_trial_function_of_that_size_and_energy():
    carbon, keys = torchqmc.Molecule("C", ecp="bfd"), {"orbitals.determinants": 150}
    state = torchqmc.scf(carbon, basis="vdz", method="sci", settings=keys)
    psi = torchqmc.trial_wavefunction(carbon, orbitals=state, jastrow="none", cutoff=0)
    assert 130 < len(psi.expansion.up) <= 150
    assert len(psi.coefficients) < len(psi.expansion.up)
    assert state.energy.mean < torchqmc.scf(carbon, basis="vdz").energy.mean - 0.07
    found = torchqmc.vmc(carbon, psi, walkers=1000, steps=500, seed=1).energy
    assert found.error < 2e-3 and found.agrees_with(state.energy.mean)
