"""Users' orbital and geometry files."""

import contextlib
import json
import re
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
import trexio
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import molden
from support import QUICK, result
from support.orbital_files import assert_same, damaged, resaved
from validation.orbital_files import MOLDEN, SHARED, determinant_energy

import torchqmc

BENT = "O 0.1 0 0; H 0 1.4 1.1; H 0.2 -1.4 1.3"


@cache
def field(cartesian=False, ecp=None, spin=0):
    basis = {"O": "bfd-vtz" if ecp else "cc-pvtz", "H": "sto-3g"}
    mol = gto.M(atom=BENT, unit="bohr", basis=basis, cart=cartesian, ecp=ecp and {"O": ecp}, spin=spin, verbose=0)
    return scf.HF(mol).run()


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the Molden files of other programs")
@pytest.mark.parametrize("name", MOLDEN)
def test_molden_files_of_other_programs(name):
    assert determinant_energy(torchqmc.load_orbitals(SHARED / name)) == pytest.approx(MOLDEN[name], abs=2e-5)


@pytest.mark.parametrize("options", [{}, {"cartesian": True}, {"spin": 2}])
def test_pyscfs_molden_files(tmp_path, options):
    molden.from_scf(field(**options), str(tmp_path / "a"))
    assert_same(tmp_path / "a", field(**options))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_molden_file_with_an_unnamed_pseudopotential(tmp_path, hidden):
    path = tmp_path / "a"
    molden.from_scf(field(ecp="bfd"), str(path))
    if hidden:
        path.write_text(re.sub(r"\[core\][^[]*", "", re.sub(r"(O\s+1\s+)6", r"\g<1>8", path.read_text())))
    with pytest.raises(torchqmc.InputError, match=r"atom 1 \(O\).*system.ecp"):
        torchqmc.load_orbitals(path)
    assert_same(path, field(ecp="bfd"), ecp={"O": "bfd"})


@cache
def small():
    return scf.UHF(gto.M(atom="Li 0 0 0; H 0 0 3", unit="bohr", basis="sto-3g", verbose=0)).run()


@pytest.fixture(scope="module")
def small_text(tmp_path_factory):
    molden.from_scf(small(), str(path := tmp_path_factory.mktemp("molden") / "a"))
    return path.read_text()


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.upper().replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: re.sub(r"(?<=\d)e(?=[-+])", "D", text).replace(" ", "\t").encode("utf-8-sig"),
        lambda text: re.sub(r"(?m)^ +\d+ +-?(0|\S+e-[12]\d)\n", "", text).encode(),
    ],
)
def test_molden_files_as_people_save_them(tmp_path, small_text, resave):
    (tmp_path / "a").write_bytes(resave(small_text))
    assert_same(tmp_path / "a", small())


@given(st.floats(0, 1))
def test_a_truncated_molden_file_is_refused_flagged_or_right(tmp_path_factory, small_text, share):
    path = tmp_path_factory.mktemp("molden") / "a"
    path.write_text(small_text[: int(share * len(small_text))])
    with contextlib.suppress(torchqmc.InputError):
        if not torchqmc.load_orbitals(path).warnings:
            assert determinant_energy(torchqmc.load_orbitals(path)) == pytest.approx(small().e_tot, abs=1e-6)


def test_wrong_orbitals_are_refused(tmp_path):
    mixed, mol = small().mo_coeff[0].copy(), small().mol
    molden.from_mo(mol, str(tmp_path / "a"), mixed, occ=[2, 1.9, 0.1, 0, 0, 0])
    with pytest.raises(torchqmc.InputError, match="fractional"):
        torchqmc.load_orbitals(tmp_path / "a")
    mixed[:, 1] = 0.6 * mixed[:, 0] + 0.8 * mixed[:, 1]
    molden.from_mo(mol, str(tmp_path / "a"), mixed, occ=[2, 2, 0, 0, 0, 0])
    with pytest.raises(torchqmc.InputError, match="not orthonormal"):
        torchqmc.load_orbitals(tmp_path / "a")


def test_checkpoints_are_read_and_never_evaluated(tmp_path, command):
    path = str(tmp_path / "a.chk")
    field(ecp="bfd", spin=2).dump_chk(path)
    assert_same(path, field(ecp="bfd", spin=2))
    active = mcscf.CASSCF(field(ecp="bfd"), 4, 4).run(chkfile=path, chk_ci=True)
    with h5py.File(path, "r+") as file:
        file["mol"][()] = json.dumps(json.loads(file["mol"][()]) | {"atom": "1 / 0"})
    assert_same(path, active)
    command("task=vmc", f"orbitals.path={path}", "jastrow=none", "vmc.walkers=50", "vmc.steps=20", "output=out", *QUICK)
    assert (result("out")["system"], result("out")["determinants"] > 1) == ("OH2", True)
    Path(path).write_bytes(Path(path).read_bytes()[:4000])
    with pytest.raises(torchqmc.InputError, match="truncated"):
        torchqmc.load_orbitals(path)


def write_trexio(path, active, stray=1.0):
    """By the format's specification, but for a `stray` shell factor that the orbitals do not have."""
    mol, back_end = active.mol, trexio.TREXIO_HDF5 if path.suffix else trexio.TREXIO_TEXT
    degrees, shells = mol._bas[:, 1], range(mol.nbas)
    counts, owners = np.diff(mol.ao_loc), np.repeat(shells, mol._bas[:, 2])
    norms, order = np.sqrt((2 * degrees + 1) / (4 * np.pi)), np.arange(mol.nao)
    if mol.cart:
        norms[degrees > 1] = 1
    else:
        within = {0: [0], 1: [2, 0, 1], 2: [2, 3, 1, 4, 0], 3: [3, 4, 2, 5, 1, 6, 0]}
        order = np.concatenate([start + np.array(within[d]) for start, d in zip(mol.ao_loc, degrees, strict=False)])
    moved = 1 if stray == 1 else norms[owners]
    terms = torchqmc.Molecule("O", ecp="bfd").pseudopotentials[0].terms
    entries = {
        "nucleus": {"num": 3, "charge": [6, 1, 1], "coord": mol.atom_coords(), "label": ["O", "H", "H"]},
        "electron": {"up_num": 4, "dn_num": 4},
        "basis": {"type": "Gaussian", "shell_num": mol.nbas, "prim_num": len(owners), "nucleus_index": mol._bas[:, 0]}
        | {"shell_ang_mom": degrees, "shell_factor": norms if stray == 1 else stray ** (1.0 + degrees)}
        | {"shell_index": owners}
        | {"exponent": np.concatenate([mol.bas_exp(k) for k in shells])}
        | {"coefficient": np.concatenate([mol.bas_ctr_coeff(k)[:, 0] for k in shells])}
        | {"prim_factor": np.concatenate([gto.gto_norm(degrees[k], mol.bas_exp(k)) for k in shells]) * moved},
        "ao": {"cartesian": int(mol.cart), "num": mol.nao, "shell": np.repeat(shells, counts)},
        "mo": {"num": active.mo_coeff.shape[1], "coefficient": active.mo_coeff[order].T.copy()},
        "ecp": {
            "num": len(terms),
            "z_core": [2, 0, 0],
            "max_ang_mom_plus_1": [1, 0, 0],
            "nucleus_index": [0] * len(terms),
        }
        | {"ang_mom": [abs(term.channel) for term in terms]}
        | {name: [getattr(term, name) for term in terms] for name in ("power", "exponent", "coefficient")},
    }
    strings = (fci.cistring.make_strings(range(4), 2) << 2) + 3
    with trexio.File(str(path), "w", back_end) as file:
        for group, values in entries.items():
            for name, value in values.items():
                getattr(trexio, f"write_{group}_{name}")(file, value)
        trexio.write_determinant_list(file, 0, 36, [[up, down] for up in strings.tolist() for down in strings.tolist()])
        trexio.write_determinant_coefficient(file, 0, 36, active.ci.ravel())


@pytest.mark.parametrize(("name", "cartesian"), [("a.h5", False), ("a", True)])
def test_trexio_with_determinants_and_a_pseudopotential(tmp_path, name, cartesian):
    write_trexio(tmp_path / name, active := mcscf.CASCI(field(cartesian, "bfd"), 4, 4).run())
    assert not assert_same(tmp_path / name, active).warnings
    assert not torchqmc.load_orbitals(tmp_path / name, ecp={"O": "bfd"}, charge=0, spin=0).warnings
    with pytest.raises(torchqmc.InputError, match=r"system.ecp contradicts.*another"):
        torchqmc.load_orbitals(tmp_path / name, ecp={"O": "ccecp"})


@pytest.fixture(scope="module")
def trexio_text(tmp_path_factory):
    write_trexio(path := tmp_path_factory.mktemp("trexio") / "a", mcscf.CASCI(field(True, "bfd"), 4, 4).run())
    return path, torchqmc.load_orbitals(path)


@settings(max_examples=8)
@given(st.data())
def test_how_a_trexio_folder_is_saved_changes_nothing(tmp_path_factory, trexio_text, data):
    (source, original), folder = trexio_text, tmp_path_factory.mktemp("saved")
    for path in sorted(source.glob("*.txt*")):
        (folder / path.name).write_bytes(data.draw(resaved(path.read_text())))
    state = torchqmc.load_orbitals(folder)
    assert state.system.equals(original.system) and state.amplitudes == original.amplitudes
    np.testing.assert_array_equal(state.orbitals, original.orbitals)


@given(st.data(), st.sampled_from(["nucleus", "basis", "ao", "ecp", "determinant_list"]))
def test_a_damaged_trexio_folder_is_refused_or_orthonormal(tmp_path_factory, trexio_text, data, group):
    folder = shutil.copytree(trexio_text[0], tmp_path_factory.getbasetemp() / "folder", dirs_exist_ok=True)
    (folder / f"{group}.txt").write_text(data.draw(damaged((folder / f"{group}.txt").read_text())))
    with contextlib.suppress(torchqmc.InputError):
        state = torchqmc.load_orbitals(folder)
        rows = state.orbitals[0][:4]
        np.testing.assert_allclose(rows @ state.basis.overlap() @ rows.T, np.eye(4), atol=5e-3)


@pytest.mark.filterwarnings("ignore:basis.shell_factor")
@pytest.mark.parametrize("stray", [0.8, 1.0004])
def test_champs_shell_factors_are_left_out_with_a_warning(tmp_path, stray):
    write_trexio(tmp_path / "a.h5", active := mcscf.CASCI(field(True, "bfd"), 4, 4).run(), stray)
    (warning,) = assert_same(tmp_path / "a.h5", active).warnings
    assert re.search("shell_factor.*left out", warning)
