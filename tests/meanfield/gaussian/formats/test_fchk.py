"""Formatted checkpoints, as Gaussian and Q-Chem wrote them, or as IOData writes PySCF's orbitals."""

import contextlib
import re

import iodata
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyscf import gto, scf
from pyscf.tools import molden
from support.orbital_files import IODATA, assert_same, damaged, resaved
from validation.orbital_files import determinant_energy

import torchqmc

RADICAL = IODATA / "ch3_hf_sto3g.fchk"


def field(name, kind, values):
    return f"{name:<43}{kind}   N={len(values):12d}\n {' '.join(map(str, values))}\n"


def converted(folder, calculation):
    molden.from_scf(calculation, str(folder / "a.molden"))
    data = iodata.load_one(str(folder / "a.molden"))
    data.lot, data.energy = "rhf", calculation.e_tot
    iodata.dump_one(data, str(folder / "a.fchk"))
    return folder / "a.fchk"


@pytest.mark.parametrize(
    "name", ["ch3_hf_sto3g", "li_h_3-21G_hf_g09", "water_ccpvdz_pure_hf_g03", "he_spdfgh_orbital", "o2_cc_pvtz_cart"]
)
def test_the_determinant_has_gaussians_energy(name):
    state = torchqmc.load_orbitals(path := IODATA / f"{name}.fchk")
    stated = float(re.search(r"SCF Energy +R +(\S+)", path.read_text())[1])
    assert (state.energy.mean, state.warnings) == (stated, [])
    assert determinant_energy(state) == pytest.approx(stated, abs=1e-6)


def test_ghosts_and_correlated_methods():
    assert torchqmc.load_orbitals(IODATA / "water_dimer_ghost.fchk").system.electrons == 10
    (warning,) = torchqmc.load_orbitals(IODATA / "nitrogen-mp2.fchk").warnings
    assert "only the mean-field determinant" in warning


@pytest.mark.filterwarnings("ignore:The pseudopotential of Mg diverges")
def test_a_pseudopotential_is_read_from_the_file_or_named(tmp_path):
    bases = {"Mg": "lanl2dz", "H": "6-31g"}
    mol = gto.M(atom="H 0 0 -1.7; Mg 0 0 0; H 0 0.5 1.7", basis=bases, ecp={"Mg": "lanl2dz"}, verbose=0)
    path = converted(tmp_path, calculation := scf.RHF(mol).run())
    text = re.sub(r"(Atomic numbers.*\n).*\n", r"\1 1 12 1\n", path.read_text())
    path.write_text(text)
    with pytest.raises(torchqmc.InputError, match=r"atom 2 \(Mg\).*system.ecp"):
        torchqmc.load_orbitals(path)
    first, last, terms = np.zeros((10, 3), int), np.zeros((10, 3), int), []
    for channel, by_power in mol._ecp["Mg"][1]:
        first[channel + 1, 1] = len(terms) + 1
        terms += [(power, *pair) for power, pairs in enumerate(by_power) for pair in pairs]
        last[channel + 1, 1] = len(terms)
    columns = dict(zip(("NLP", "ZLP", "CLP1"), zip(*terms, strict=True), strict=True))
    columns |= {"KFirst": first.ravel(), "KLast": last.ravel(), "LPSkip": [1, 0, 1]}
    path.write_text(text + "".join(field(f"ECP-{name}", "R", values) for name, values in columns.items()))
    state = assert_same(path, calculation)
    assert state.system.equals(torchqmc.load_orbitals(calculation).system)


@pytest.mark.parametrize(
    ("added", "term"),
    [
        ("Route    C   N=  6\n#p uhf/sto-3g sc\nrf=(pcm,solvent=water)\n", "a solvent"),
        ("Route    C   N=  3\n#p uhf/sto-3g Charge\n", "point charges"),
        ("Route    C   N=  3\n#p uhf/sto-3g int=DKH\n", "relativistic"),
        (field("External E-field", "R", [0, 0, 0, 0.01]), "an external field"),
    ],
)
def test_terms_that_are_not_sampled_are_named(tmp_path, added, term):
    (tmp_path / "a").write_text(RADICAL.read_text() + added)
    with pytest.raises(torchqmc.InputError, match=f"{term}.*does not sample"):
        torchqmc.load_orbitals(tmp_path / "a")


def test_a_term_that_shows_only_in_the_energy(tmp_path):
    mol = gto.M(atom="F 0 0 0; H 0 0 0.92", basis="6-31g", verbose=0)
    assert_same(converted(tmp_path, plain := scf.RHF(mol).density_fit().run()), plain)
    with pytest.raises(torchqmc.InputError, match=r"solvent.*X2C"):
        torchqmc.load_orbitals(converted(tmp_path, scf.RHF(mol).x2c().run()))


def test_casscf_is_refused_whatever_the_title(tmp_path):
    (tmp_path / "a").write_text("CH3 R 1.08\nSP  CASSCF  STO-3G\n" + RADICAL.read_text().split("\n", 2)[2])
    with pytest.raises(torchqmc.InputError, match="CASSCF orbitals without their determinants"):
        torchqmc.load_orbitals(tmp_path / "a")


@given(resaved(RADICAL.read_text()))
def test_how_a_file_is_saved_changes_nothing(tmp_path_factory, data):
    (path := tmp_path_factory.getbasetemp() / "saved").write_bytes(data)
    ours, original = torchqmc.load_orbitals(path), torchqmc.load_orbitals(RADICAL)
    assert ours.system.equals(original.system) and ours.energy == original.energy
    np.testing.assert_array_equal(ours.orbitals, original.orbitals)


@given(damaged(RADICAL.read_text()) | st.integers(0, 9000).map(lambda size: RADICAL.read_text()[:size]))
def test_a_damaged_file_is_refused_or_right(tmp_path_factory, text):
    (path := tmp_path_factory.getbasetemp() / "damaged").write_text(text)
    with contextlib.suppress(torchqmc.InputError):
        assert determinant_energy(torchqmc.load_orbitals(path)) == pytest.approx(-39.077009, abs=2e-3)
