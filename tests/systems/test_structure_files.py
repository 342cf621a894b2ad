import contextlib

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from fuzzing.structures import HYPOCHLOROUS_ACID, PERIODIC, SAMPLES, written
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from support.texts import damaged, saved

from torchqmc import InputError, Molecule

ANGSTROM = 1 / 0.529177210903
TEXTS = SAMPLES | {kind: written(HYPOCHLOROUS_ACID, kind) for kind in ("xyz", "extxyz")}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Under a name that tells nothing of the format."""
    path = tmp_path_factory.mktemp("structures") / "file"

    def run(text, **keys):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return Molecule.from_xyz(path, **keys)

    return run


def assert_is(molecule, atoms):
    assert molecule.numbers == atoms.numbers.tolist()
    np.testing.assert_allclose(pdist(molecule.nuclei) / ANGSTROM, pdist(atoms.positions), atol=2e-5)


@pytest.mark.parametrize("kind", TEXTS)
@settings(max_examples=20)
@given(data=st.data())
def test_a_format_reads_the_same_however_it_was_saved(read, kind, data):
    molecule = read(data.draw(saved(TEXTS[kind])))
    assert_is(molecule, HYPOCHLOROUS_ACID)
    assert (molecule.charge, molecule.spin) == (0, 0)
    assert ["periodic cell" in warning for warning in molecule.warnings] == [True] * (kind in PERIODIC)


@pytest.mark.parametrize("kind", TEXTS)
@settings(max_examples=20)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused(read, kind, data):
    with contextlib.suppress(InputError):
        assert read(data.draw(damaged(TEXTS[kind]))).nuclei.isfinite().all()


@pytest.mark.parametrize("kind", [*PERIODIC, "proteindatabank", "turbomole", "aims", "gen", "xsf", "gaussian-in"])
@settings(max_examples=8)
@given(numbers=st.lists(st.integers(1, 54), min_size=1, max_size=3))
def test_what_ase_writes_is_read_back(read, kind, numbers):
    atoms = Atoms(numbers * 2, np.random.default_rng(numbers).normal(size=(2 * len(numbers), 3)).round(3))
    assert_is(read(written(atoms, kind)), atoms)


@pytest.mark.parametrize(
    ("kind", "old", "new", "state"),
    [
        ("gaussian-zmatrix", "0 1", "-1,4", (-1, 3)),
        ("v2000", "M  END", "M  CHG  2   1   1   3   1\nM  END", (2, 0)),
        ("v2000", "Cl  0  0", "Cl  0  5", (-1, 1)),
        ("v3000", "-0.375 0", "-0.375 0 CHG=-1", (-1, 1)),
        ("proteindatabank", "CL  \n", "CL1+\n", (1, 1)),
        ("turbomole", "$end", "$eht charge=1 unpaired=3\n$end", (1, 3)),
        ("espresso-in", "&SYSTEM", "&SYSTEM\ntot_charge = 2.0, tot_magnetization = 2", (2, 2)),
        ("cjson", '0, "totalSpinMultiplicity": 1', '1, "totalSpinMultiplicity": 4', (1, 3)),
    ],
)
def test_a_formats_charge_and_spin_are_used_and_never_overruled(read, kind, old, new, state):
    text = TEXTS[kind].replace(old, new)
    assert (read(text).charge, read(text, charge=state[0]).spin) == state
    with pytest.raises(InputError, match=r"system\.charge=0 contradicts"):
        read(text, charge=0)


@pytest.mark.parametrize("route", ["Units=Bohr", "units(au)", "Units=(Deg,AU)"])
def test_gaussians_unit(read, route):
    text = f"%mem=1GB\n\n#hf {route}\n\ntitle\n\n0 1\nH(Iso=2) -1 0 0 0\nH 0 0 0 1.4\n"
    assert read(text).equals(Molecule("H; H 1 1.4"))
    with pytest.raises(InputError, match=r"system\.unit=angstrom contradicts"):
        read(text, unit="angstrom")


def test_an_alpha_carbon_is_not_calcium(read):
    rows = [(" CA ", 0.0), ("CA  ", 2.5), ("HG11", -1.1)]
    text = "".join(f"ATOM  {k:5} {name} ALA A   1    {x:8.3f}   0.000   0.000\n" for k, (name, x) in enumerate(rows, 1))
    assert read(text).symbols == ["C", "Ca", "H"]
    assert "names are read as H, C, Ca" in read(text).warnings[0]


def test_a_terminals_colours_hide_no_atom(read):
    assert_is(read(TEXTS["proteindatabank"].replace("ATOM      3", "\x1b[32mATOM\x1b[0m      3")), HYPOCHLOROUS_ACID)


def test_gaussians_solvent_is_reported(read):
    assert "scrf" in read(TEXTS["gaussian-zmatrix"].replace("#p", "#p SCRF=PCM")).warnings[0]


@pytest.mark.parametrize("kind", ["vasp", "extxyz", "cif"])
def test_a_molecule_that_its_cell_cuts_is_joined(read, kind, tmp_path):
    atoms = Atoms(HYPOCHLOROUS_ACID, cell=[(10, 0, 0), (3, 10, 0), (0, 1, 12)], pbc=True)
    atoms.wrap()
    ase.io.write(tmp_path / "a", atoms, format=kind)
    assert_is(Molecule.from_xyz(tmp_path / "a"), HYPOCHLOROUS_ACID)


@pytest.mark.parametrize("kind", ["vasp", "extxyz", "cif", "xsf", "aims", "gen", "proteindatabank", "gaussian-in"])
def test_a_crystal_is_refused(kind, tmp_path):
    ase.io.write(tmp_path / "a", bulk("NaCl", "rocksalt", 5.64), format=kind)
    with pytest.raises(InputError, match="periodic"):
        Molecule.from_xyz(tmp_path / "a")


@pytest.mark.parametrize("kind", ["proteindatabank", "v2000", "v3000"])
def test_several_frames_are_refused(read, kind):
    with pytest.raises(InputError, match="several frames"):
        read(TEXTS[kind] * 2)


def test_a_drawing_is_reported(read):
    assert "2D" in read(TEXTS["v2000"].replace("3D", "2D")).warnings[0]
