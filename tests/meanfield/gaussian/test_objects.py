"""PySCF's objects, and the keys that go with any source of orbitals."""

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, qmmm
from support import QUICK, result
from support.orbital_files import INPUTS, lithium_hydride
from validation.orbital_files import expansion_energy

import torchqmc


def assert_energy(state, energy):
    assert (state.energy.mean, expansion_energy(state)) == pytest.approx((energy, energy), abs=2e-6)


def in_a_field(mol):
    field = mol.RHF()
    core = field.get_hcore() + 0.01 * mol.intor("int1e_r")[2]
    field.get_hcore = lambda *_: core
    return field


@pytest.mark.parametrize(
    ("make", "term"),
    [
        (lambda _: gto.M(atom="Ne", basis="6-31g", verbose=0).RHF().x2c(), "X2C"),
        (lambda mol: mol.RHF().x2c().newton(), "X2C"),
        (lambda mol: mol.RHF().x2c().run().CASCI(2, 2), "X2C"),
        (lambda mol: mol.RHF().PCM(), "a solvent"),
        (lambda mol: mol.RHF().run().CASCI(2, 2).ddCOSMO(), "a solvent"),
        (lambda mol: qmmm.mm_charge(mol.RHF(), [(0, 0, 8)], [1], unit="bohr"), "point charges"),
        (lambda mol: qmmm.mm_charge(mol.RHF(), [(0, 0, 8)], [1]).run().CISD(), "point charges"),
        (in_a_field, "external field"),
        (lambda mol: mol.GHF(), "spinors"),
    ],
)
def test_terms_that_are_not_sampled_are_named(make, term):
    with pytest.raises(torchqmc.InputError, match=f"{term}.*does not sample"):
        torchqmc.load_orbitals(make(lithium_hydride().mol).run())


def test_a_molecule_that_has_changed_since_its_scf():
    field = lithium_hydride().mol.copy().RHF().run()
    field.mol.set_geom_("Li 0 0 0; H 0 0 2")
    assert "not orthonormal" in torchqmc.load_orbitals(field).warnings[0]


def test_selected_ci():
    active = lithium_hydride().CASCI(6, 4)
    active.fcisolver = fci.SCI(active.mol)
    assert_energy(torchqmc.load_orbitals(active.run()), -7.882395)


def test_selected_ci_of_several_open_shell_states_above_a_core():
    active = gto.M(atom="B", basis="6-31g", spin=1, verbose=0).ROHF().run().CASCI(8, 3)
    active.fcisolver = fci.SCI(active.mol).set(nroots=2, select_cutoff=1e-2, ci_coeff_cutoff=1e-2)
    assert_energy(torchqmc.load_orbitals(active.run(), state=1), active.e_tot[1])


def test_a_state_of_an_average():
    average = lithium_hydride().CASSCF(2, 2).state_average_([0.5, 0.5]).run()
    for state, energy in enumerate([-7.858446, -7.753988]):
        assert_energy(torchqmc.load_orbitals(average, state=state), energy)
    for state in (None, 2):
        with pytest.raises(torchqmc.InputError, match=r"2 states \(0 at -7.8584.*state="):
            torchqmc.load_orbitals(average, state=state)
    with pytest.raises(torchqmc.InputError, match="only one"):
        torchqmc.load_orbitals(lithium_hydride(), state=1)


def test_a_state_of_an_average_over_spins():
    solvers = [fci.direct_spin1.FCI(lithium_hydride().mol).set(spin=spin) for spin in (0, 2)]
    average = mcscf.state_average_mix_(lithium_hydride().CASSCF(2, 2), solvers, np.ones(2) / 2).run()
    state = torchqmc.load_orbitals(average, state=1)
    assert state.system.spin == 2
    assert_energy(state, average.e_states[1])


@pytest.mark.parametrize("source", [lambda: INPUTS / "lih.chk", lambda: INPUTS / "water.molden", lithium_hydride])
@pytest.mark.parametrize(("key", "value"), [("charge", 1), ("spin", 2), ("ecp", "ccecp")])
def test_a_keyword_that_contradicts_the_source_is_refused(source, key, value):
    with pytest.raises(torchqmc.InputError, match=f"system.{key}"):
        torchqmc.load_orbitals(source(), **{key: value})


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("system.charge=1", "system.charge=1 contradicts"),
        ("system.ecp=ccecp", "system.ecp contradicts"),
        ("system=be", "another system"),
        ("orbitals.state=1", "no state 1"),
    ],
)
def test_a_key_that_contradicts_the_file_is_refused(command, capsys, key, message):
    with pytest.raises(SystemExit) as stop:
        command("task=scf", "orbitals=file", f"orbitals.path={INPUTS / 'lih.chk'}", key)
    assert message in f"{stop.value} {capsys.readouterr().err}"


def test_the_command_reads_a_file_for_each_spin_and_reports_warnings(command):
    alpha, beta = (INPUTS / f"li_{spin}.molden" for spin in ("alpha", "beta"))
    brief = "task=vmc", "jastrow=none", "vmc.walkers=20", "vmc.steps=10", *QUICK
    command(f"orbitals.path={alpha}", f"orbitals.beta_path={beta}", "system.spin=1", "output=li", *brief)
    assert result("li")["system"] == "Li"
    command("task=scf", f"orbitals.path={INPUTS / 'lih_then_cation.chk'}", "orbitals.cartesian=true", "output=ion")
    assert any("orbitals.cartesian" in warning for warning in result("ion")["warnings"])
    assert any("'mcscf'" in warning for warning in result("ion")["warnings"])
