import numpy as np
import pytest
from pyscf import dft, gto
from scipy.special import erf
from support import mean_field

import torchqmc
from torchqmc.meanfield.prolate.lda import lda
from torchqmc.meanfield.prolate.response import density_response


@pytest.mark.parametrize(("name", "energy"), [("he", -2.86168), ("h2", -1.1336296), ("c", -37.691862), ("h", -0.5)])
def test_exact_exchange(name, energy):
    """Hartree-Fock for up to two electrons, and Kaiser's value for carbon."""
    assert mean_field(name, "xkli").energy.mean == pytest.approx(energy, abs=2e-6)


def test_the_response_equals_finite_differences():
    state = mean_field("c")
    problem, bump = state.problem, np.exp(-np.square(state.points - [0, 0, 0.5]).sum(-1))
    plus, minus = (
        problem.densities(problem.solve(state.screening + x * bump, state.fillings))[0] for x in (1e-4, -1e-4)
    )
    response = density_response(problem, state.screening[0], state.fillings[0], bump.reshape(1, -1))
    np.testing.assert_allclose(response[0], (plus - minus).ravel() / 2e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("atoms", "xc", "energy"),
    [
        ("C", "lda", -37.468540),  # Kaiser, table 9.1
        ("Li 0 0 0; Li 0 0 5.051", "lda", -14.724422),
        ("N 0 0 0; N 0 0 2.0743", "lda", -108.695827),
        ("He", "xlda", -2.72363979),  # x2dhf
        ("Be", "xlda", -14.22329083),
        ("Ne", "xlda", -127.49074072),
    ],
)
def test_published_energies(atoms, xc, energy):
    assert torchqmc.scf(torchqmc.Molecule(atoms), xc=xc).energy.mean == pytest.approx(energy, abs=2e-5)


@pytest.mark.parametrize("symbol", ["N", *(pytest.param(symbol, marks=pytest.mark.slow) for symbol in ("Na", "Ar"))])
def test_atoms_against_pyscf_in_a_huge_basis(symbol):
    ours = torchqmc.scf(system := torchqmc.Molecule(symbol))
    basis = gto.etbs([(0, 36, 0.01, 1.9), (1, 22, 0.02, 1.9)])
    theirs = dft.UKS(gto.M(atom=symbol, basis=basis, spin=system.spin, verbose=0), xc="slater,pw")
    theirs.grids.atom_grid = (250, 26)
    assert ours.energy.mean == pytest.approx(theirs.kernel(), abs=2e-5)
    np.testing.assert_allclose(ours.eigenvalues["up"][: system.up], theirs.mo_energy[0][: system.up], atol=2e-5)


def test_lda_equals_libxc():
    densities = np.exp(np.random.default_rng(0).uniform(-10, 5, (2, 50)))
    energy, potentials = lda(densities)
    per_electron, (theirs, *_), *_ = dft.libxc.eval_xc("slater,pw", densities, spin=1)
    np.testing.assert_allclose(energy, per_electron * densities.sum(0), rtol=1e-8)
    np.testing.assert_allclose(potentials, theirs.T, rtol=1e-7)


def test_poisson_for_a_gaussian_off_the_centre():
    problem = mean_field("lih").problem
    distance = np.linalg.norm(problem.grid.points - problem.grid.centre - 0.4 * problem.grid.axes[2], axis=-1)
    potential = problem.poisson(0)(np.exp(-(distance**2)) / np.pi**1.5)
    np.testing.assert_allclose(potential, erf(distance) / distance, atol=1e-7)


def test_bare_levels_of_hydrogen_for_every_m():
    problem = mean_field("h").problem
    shells = problem.solve(np.zeros((2, *problem.external.shape)), ((), ()), empty=(3, 1, 1))[0]
    np.testing.assert_allclose([shell.level for shell in shells], [-1 / 2, *[-1 / 8] * 3, -1 / 18], atol=1e-6)


def test_placement_and_order_do_not_matter():
    upright = torchqmc.scf(torchqmc.Molecule("H 0 0 0; Li 0 0 3"))
    assert upright.energy.mean == pytest.approx(mean_field("lih").energy.mean, abs=1e-8)


@pytest.mark.parametrize("name", ["h", "he_triplet", "c", "oh"])
def test_each_spin_holds_its_electrons(name):
    result = mean_field(name)
    system = result.problem.system
    np.testing.assert_allclose(result.problem.grid.integrate(result.densities), [system.up, system.down], atol=1e-10)
    assert all(levels == sorted(levels) and len(levels) > system.up for levels in result.eigenvalues.values())


def test_occupations_are_found_and_can_be_set():
    assert mean_field("c").fillings == ((2, 2, 0), (2, 0, 0))
    other = torchqmc.scf(torchqmc.Molecule("C"), occupations={"up": [3, 1], "down": [2]})
    assert 1e-5 < other.energy.mean - mean_field("c").energy.mean < 1e-2
    with pytest.raises(torchqmc.InputError, match="4 up electrons"):
        torchqmc.scf(torchqmc.Molecule("C"), occupations={"up": [2, 1], "down": [2]})


def test_stretched_h2_is_two_atoms():
    stretched = torchqmc.scf(torchqmc.Molecule("H 0 0 0; H 0 0 14"))
    assert stretched.energy.mean == pytest.approx(2 * mean_field("h").energy.mean, abs=1e-5)


def test_extra_potential_obeys_hellmann_and_feynman():
    def shape(points):
        return (-points.square().sum(-1)).exp()

    plain, strength = mean_field("he"), 1e-3
    higher, lower = (
        torchqmc.scf(plain.problem.system, potential=lambda p, s=s: s * shape(p)) for s in (strength, -strength)
    )
    grid = plain.problem.grid
    expected = grid.integrate(plain.densities.sum(0) * np.exp(-(grid.points**2).sum(-1)))
    assert (higher.energy.mean - lower.energy.mean) / (2 * strength) == pytest.approx(expected, abs=1e-6)


def test_no_convergence_is_an_error():
    with pytest.raises(torchqmc.ConvergenceError, match="did not converge in 2 iterations"):
        torchqmc.scf(torchqmc.Molecule("Be"), max_iterations=2)


def test_an_unbound_anion_is_flagged():
    assert "not bound" in torchqmc.scf(torchqmc.Molecule("H", charge=-1)).warnings[0]


def test_pinned_occupations_that_leave_a_hole_are_called_excited():
    (warning,) = torchqmc.scf(torchqmc.Molecule("H"), occupations={"up": [0, 1]}).warnings
    assert "pins an excited state" in warning
