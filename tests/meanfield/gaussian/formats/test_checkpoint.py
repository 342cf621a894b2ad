"""PySCF's checkpoints: which of their groups is read, and the terms that they do not record."""

import contextlib
import json
import shutil

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import gto, qmmm
from support.orbital_files import INPUTS, lithium_hydride
from validation.orbital_files import expansion_energy

import torchqmc


def beryllium(**keys):
    return gto.M(atom="Be", basis="sto-3g", verbose=0, **keys)


def fluoride(**keys):
    return gto.M(atom="F 0 0 0; H 0 0 0.92", basis="6-31g", verbose=0, **keys)


@pytest.mark.parametrize(
    ("name", "keys", "energy", "stale"),
    [
        ("lih", {"charge": 0, "spin": 0}, -7.862009, False),
        ("lih_cisd", {}, -7.882382, False),
        ("lih_then_cation", {}, -7.613699, True),
        ("lih_then_cation", {"charge": 0}, -7.881112, False),
        ("h2_then_stretched", {}, -1.083811, True),
    ],
)
def test_the_latest_state_is_read(name, keys, energy, stale):
    state = torchqmc.load_orbitals(INPUTS / f"{name}.chk", **keys)
    assert (state.energy.mean, expansion_energy(state)) == pytest.approx((energy, energy), abs=1e-6)
    assert ["'mcscf'" in warning and "is stale" in warning for warning in state.warnings] == [True] * stale


def test_a_casscf_of_another_spin_before_and_after_an_scf(tmp_path):
    path = str(tmp_path / "a.chk")
    triplet = beryllium().RHF().run(chkfile=path).CASSCF(2, (2, 0)).run(chk_ci=True)
    state = torchqmc.load_orbitals(path)
    assert (expansion_energy(state), state.warnings) == (pytest.approx(triplet.e_tot), [])
    singlet = beryllium().RHF().run(chkfile=path)
    with pytest.raises(torchqmc.InputError, match=r"'mcscf'.*stale.*system.spin=0 for the SCF, or 2"):
        torchqmc.load_orbitals(path)
    for spin, calculation in ((0, singlet), (2, triplet)):
        assert expansion_energy(torchqmc.load_orbitals(path, spin=spin)) == pytest.approx(calculation.e_tot)


def test_a_later_scf_of_the_same_state_is_named(tmp_path):
    beryllium().RHF().run(chkfile=(path := str(tmp_path / "a.chk"))).CASSCF(4, 2).run(chk_ci=True)
    beryllium().UHF().run(chkfile=path)
    (warning,) = torchqmc.load_orbitals(path).warnings
    assert "'mcscf'" in warning and "may be stale" in warning


def test_a_casscf_that_left_an_earlier_molecule_in_the_file(tmp_path):
    beryllium().RHF().run(chkfile=(path := str(tmp_path / "a.chk")))
    lithium_hydride().CASSCF(2, 2).run(chkfile=path, chk_ci=True)
    with pytest.raises(torchqmc.InputError, match=r"'mol' and 'scf'.*stale"):
        torchqmc.load_orbitals(path)


def test_a_stale_cisd_is_named(tmp_path):
    path = shutil.copy(INPUTS / "lih_cisd.chk", tmp_path)
    later = gto.M(atom="Li 0 0 0; H 0 0 2", basis="sto-3g", verbose=0).RHF().run(chkfile=path)
    state = torchqmc.load_orbitals(path)
    assert expansion_energy(state) == pytest.approx(later.e_tot)
    assert "'cisd'" in state.warnings[0] and "stale" in state.warnings[0]


def test_a_state_of_an_average(tmp_path):
    average = beryllium().RHF().run(chkfile=(path := str(tmp_path / "a.chk"))).CASSCF(4, 2).state_average_([0.5, 0.5])
    average.run(chk_ci=True)
    with pytest.raises(torchqmc.InputError, match=r"2 states.*orbitals.state"):
        torchqmc.load_orbitals(path)
    state = torchqmc.load_orbitals(path, state=1)
    assert [state.energy.mean, expansion_energy(state)] == pytest.approx([average.e_states[1]] * 2, abs=1e-6)


@pytest.mark.parametrize(("name", "term"), [("ne_x2c", "X2C"), ("lih_pcm", "solvent"), ("lih_qmmm", "point charges")])
def test_terms_that_are_not_sampled_are_named(name, term):
    with pytest.raises(torchqmc.InputError, match=f"{term}.*does not sample"):
        torchqmc.load_orbitals(INPUTS / f"{name}.chk")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "term"),
    [
        (lambda: fluoride(charge=1, spin=1).ROHF().x2c().density_fit(), "X2C"),
        (lambda: fluoride().RKS(xc="lda,vwn").x2c(), "X2C"),
        (lambda: gto.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0).RHF().PCM(), "solvent"),
        (lambda: qmmm.mm_charge(fluoride(charge=1, spin=1).UHF(), [(0, 0, 3)], [-1]), "point charges"),
        (lambda: fluoride(nucmod="G").RHF(), "finite nuclei"),
    ],
)
def test_terms_in_other_mean_fields(tmp_path, make, term):
    make().run(chkfile=str(tmp_path / "a.chk"))
    with pytest.raises(torchqmc.InputError, match=f"{term}.*does not sample"):
        torchqmc.load_orbitals(tmp_path / "a.chk")


def test_x2c_beneath_a_casscf(tmp_path):
    beryllium().RHF().x2c().run(chkfile=str(tmp_path / "a.chk")).CASSCF(4, 2).run(chk_ci=True)
    with pytest.raises(torchqmc.InputError, match="X2C"):
        torchqmc.load_orbitals(tmp_path / "a.chk")


@pytest.mark.parametrize(
    ("make", "warns"),
    [
        (lambda: fluoride().RHF().density_fit().set(conv_tol=1e-6), False),
        (lambda: fluoride(charge=1, spin=1).ROHF().density_fit(), False),
        (lambda: beryllium(spin=2).UKS(xc="b3lyp"), False),
        (lambda: beryllium().RKS(xc="o3lyp"), True),
        (lambda: fluoride().RKS(xc="lda,vwn").PCM(), True),
    ],
)
def test_functionals_and_density_fitting_are_not_refused(tmp_path, make, warns):
    energy = make().run(chkfile=str(tmp_path / "a.chk")).e_tot
    state = torchqmc.load_orbitals(tmp_path / "a.chk")
    assert state.energy.mean == pytest.approx(energy, abs=1e-6)
    assert ["a solvent" in warning for warning in state.warnings] == [True] * warns


@pytest.mark.slow
@given(st.sampled_from(["_atm", "_bas"]), st.integers(0, 1), st.integers(0, 5), st.sampled_from([-1, 0, 3, 99, 2**40]))
def test_damaged_tables_are_refused_or_harmless(tmp_path_factory, table, row, column, value):
    path = shutil.copy(INPUTS / "lih.chk", tmp_path_factory.getbasetemp())
    with h5py.File(path, "r+") as file:
        tables = json.loads(file["mol"][()])
        tables[table][row][column] = value
        file["mol"][()] = json.dumps(tables)
    with contextlib.suppress(torchqmc.InputError):
        state = torchqmc.load_orbitals(path)
        assert state.warnings or expansion_energy(state) == pytest.approx(-7.862009, abs=1e-6)
