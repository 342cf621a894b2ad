"""Gaussian orbitals and determinants, against PySCF."""

import sys
from functools import cache

import numpy as np
import pytest
import torch
from conftest import QUICK, assert_agrees, random_positions, result
from pyscf import ci, dft, fci, gto, mcscf, scf

import torchqmc
from torchqmc.expansions.csfs import csfs_of
from torchqmc.expansions.expansion import Expansion
from torchqmc.orbitals.cusp import gaussian_orbitals
from torchqmc.wavefunctions.base import to_kernel_layout

WATER = "O 0.1 0 0; H 0 1.4 1.1; H 0.2 -1.4 1.1"


def molecule(atoms, basis, **options):
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0, **options)


def bare(calculation, **options):
    state = torchqmc.load_orbitals(calculation)
    return torchqmc.trial_wavefunction(state.system, orbitals=state, jastrow="none", cusp_correction=False, **options)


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


@cache
def calculation(name):
    if name == "uhf":
        return scf.UHF(molecule("Li 0 0 0", "6-31g", spin=1)).run()
    if name == "casscf":
        return mcscf.CASSCF(scf.RHF(molecule("H 0 0 0; H 0 0 3", "6-31g")).run(), 2, 2).run()
    if name == "rohf with bfd":
        return scf.ROHF(molecule("C 0 0 0", "bfd-vdz", ecp="bfd", spin=2)).run()
    if name == "uhf with two channels":
        return scf.UHF(molecule("Al 0 0 0; H 0 1 3", "ccecp-cc-pvdz", ecp="ccecp", spin=2)).run()
    return mcscf.CASSCF(scf.RHF(molecule("Be 0 0 0; Be 0 0 4", "bfd-vdz", ecp="bfd")).run(), 4, 4).run()


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("uhf", 0.02),
        pytest.param("casscf", 5e-3, marks=pytest.mark.slow),
        pytest.param("rohf with bfd", 5e-3, marks=pytest.mark.slow),
        ("uhf with two channels", 4e-3),
        ("casscf with bfd", 3e-3),
    ],
)
def test_vmc_gives_pyscfs_energy(name, error):
    psi = bare(calculation(name))
    energy = torchqmc.vmc(psi.system, psi, walkers=600, steps=300, seed=1, compile=False).energy
    assert_agrees(energy, calculation(name).e_tot, error)


@pytest.mark.parametrize("kind", ["singlet", "triplet", "doublet", "cisd", "ucisd"])
def test_the_table_method_equals_the_sum_of_determinants(kind):
    mol = molecule(
        "Li 0 0 0; H 0.5 0 3; He 2 1 0",
        "sto-3g",
        spin={"triplet": 2, "doublet": 1, "ucisd": 2}.get(kind, 0),
        charge=kind == "doublet",
    )
    field = (scf.UHF if kind == "ucisd" else scf.RHF)(mol).run()
    if "cisd" in kind:
        solved = ci.CISD(field).run()
        vector = solved.to_fcivec(solved.ci, mol.nao, mol.nelec)
    else:
        solved = mcscf.CASCI(field, mol.nao, mol.nelec).run()
        vector = solved.ci
    psi = bare(solved, cutoff=0, determinants=10_000)
    positions = random_positions(psi.system)
    functions = mol.eval_ao("GTOval", positions.flatten(0, 1).numpy()).reshape(len(positions), -1, mol.nao)
    up, down = (
        np.linalg.det((part @ orbitals)[..., fci.cistring.gen_occslst(range(mol.nao), part.shape[1])].swapaxes(1, 2))
        for part, orbitals in zip(
            np.split(functions, [mol.nelec[0]], 1), np.broadcast_to(solved.mo_coeff, (2, mol.nao, mol.nao)), strict=True
        )
    )
    sign, log = psi(positions)
    np.testing.assert_allclose(
        sign * log.exp(), np.einsum("wa,ab,wb->w", up, vector.reshape(up.shape[1], -1), down), rtol=2e-3
    )
    assert (len(psi.coefficients) < len(psi.expansion.up)) == (kind != "ucisd")
    np.testing.assert_allclose(psi.coefficients @ psi.components(to_kernel_layout(positions))[1], 1)


def test_spin_adapted_sums_have_their_spin():
    sums = csfs_of(((1,), (0, 2, 3, 4, 5)), spin=1)
    assert len(sums) == 5
    expansion = Expansion.of_csfs(sums, np.arange(1, 6) / 55**0.5)
    vector = np.zeros((15, 20))
    addresses = [
        [fci.cistring.str2addr(6, len(row), int((1 << row).sum())) for row in rows]
        for rows in (expansion.up, expansion.down)
    ]
    vector[tuple(addresses)] = expansion.amplitudes
    assert (np.linalg.norm(vector), fci.spin_square(vector, 6, (4, 3))[0]) == pytest.approx((1, 0.75))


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


def test_a_stretched_bond_parts_its_spins():
    apart, atom = (
        torchqmc.scf(torchqmc.Molecule(atoms), method="uhf", basis="vdz") for atoms in ("H 0 0 0; H 0 0 12", "H")
    )
    assert apart.energy.mean == pytest.approx(2 * atom.energy.mean, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        (["orbitals.xc=pbe"], lambda mol: dft.RKS(mol, xc="pbe").run()),
        (["orbitals.method=uks", "orbitals.xc=lda"], lambda mol: mol.UKS(xc="slater,pw").run()),
        (["orbitals.method=casscf", "orbitals.natural=true"], lambda mol: mol.RHF().run().CASSCF(4, 2).run()),
        (["orbitals.method=cisd"], lambda mol: mol.RHF().run().CISD().run()),
    ],
)
def test_methods_from_the_command_line(command, keys, reference):
    command("task=scf", "system=be", "orbitals=gaussian", "orbitals.basis=6-31g", "output=out", *keys)
    assert result("out")["energy"]["mean"] == pytest.approx(reference(molecule("Be", "6-31g")).e_tot, abs=1e-5)


def test_natural_orbitals_shorten_an_expansion():
    helium = torchqmc.Molecule("He")
    plain, natural = (torchqmc.scf(helium, method="cisd", natural=natural) for natural in (False, True))
    assert natural.energy.mean == pytest.approx(plain.energy.mean, abs=1e-7)
    sizes = [len(Expansion.truncated(state.amplitudes, 1e-4, 1000, True).up) for state in (natural, plain)]
    assert sizes[0] == 14 < sizes[1]


def test_a_users_object_must_describe_the_system():
    with pytest.raises(torchqmc.InputError, match="another system"):
        torchqmc.trial_wavefunction(torchqmc.Molecule("C"), orbitals=calculation("rohf with bfd"))
    carbon = torchqmc.Molecule("C", ecp="bfd")
    assert torchqmc.trial_wavefunction(carbon, orbitals=calculation("rohf with bfd"), optimize=False).system is carbon


def test_without_the_extra_the_error_says_what_to_install(command, monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == "pyscf"]:
        monkeypatch.setitem(sys.modules, name, None)
    for preset in ("h2o", "o_bfd"):
        with pytest.raises(SystemExit, match=r"torchqmc\[molecules\]"):
            command(f"system={preset}")


@pytest.mark.parametrize("task", ["density", "observables", "timestep"])
def test_tasks_with_a_pseudopotential(command, tmp_path, task):
    sizes = ["dmc.walkers=100", "dmc.steps=60", "vmc.walkers=100", "vmc.steps=20", "jastrow=pade", "jastrow.b=0.8"]
    steps = "extrapolation.timesteps=[0.1,0.2]" if task == "timestep" else "dmc.timestep=0.2"
    command(
        f"task={task}", "system=b", "system.ecp={B:ccecp}", "orbitals.basis=vdz", "output=out", steps, *sizes, *QUICK
    )
    assert result("out")["energy"]["mean"] == pytest.approx(-2.6, abs=0.1)
    if task == "density":
        assert result("out")["electrons"] == pytest.approx({"up": 2, "down": 1})
        assert (tmp_path / "out/spin_density.cube").exists()
        assert torchqmc.load_density("out").mean.ndim == 4


def test_a_cartesian_density_has_its_orbitals_moments():
    field = scf.RHF(molecule("H 0 0 0; H 1.6 0 0.4; H 0.5 1.4 0", "6-31g", charge=1)).run()
    psi = bare(field)
    density = torchqmc.density(
        psi.system, psi, distribution="variational", spacing=0.4, steps=600, seed=1, compile=False
    )
    point = density.points[tuple(np.array(density.volume.shape) // 2)]
    cell = point + 0.4 * np.random.default_rng(0).uniform(-0.5, 0.5, (20_000, 3))
    assert_agrees(density.at(point)[0], np.mean((field.mol.eval_ao("GTOval", cell) @ field.mo_coeff[:, 0]) ** 2), 5e-3)
