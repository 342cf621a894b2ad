import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchqmc
from torchqmc.systems.elements import SYMBOLS


@given(
    st.lists(st.integers(1, 18), min_size=1, max_size=4),
    st.sampled_from([lambda z: SYMBOLS[z - 1], lambda z: f"{SYMBOLS[z - 1].upper()}12", str]),
    st.sampled_from(["", "\n", "water\n", "3 2 1\n\n", "Properties=species:S:1:pos:R:3:forces:R:3\n"]),
    st.sampled_from(["", "\t0.1 0.2 0.3", "\n"]),
)
def test_xyz_files_as_people_save_them(tmp_path_factory, numbers, label, comment, tail):
    positions, path = np.random.default_rng(0).normal(size=(len(numbers), 3)), tmp_path_factory.mktemp("xyz") / "a"
    rows = [
        f" {label(n)}\t{x!r} {y:.17E} {z!r}{tail}".replace("E+", "D+")
        for n, (x, y, z) in zip(numbers, positions.tolist(), strict=True)
    ]
    path.write_text(f"{len(rows)}\n{comment}" + "\n".join(rows))
    molecule = torchqmc.Molecule.from_xyz(path)
    assert molecule.numbers == numbers
    np.testing.assert_allclose(molecule.nuclei * 0.529177210903, positions)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2\n\nH 0 0 0\n", "Line 1 .* counts 2 atoms, but 1"),
        ("1\n\nH 0 0 0\nH 0 0 1\n", "Line 4 .* beyond the 1"),
        ("1\n\nH 0 0 0\n1\n\nH 0 0 1\n", "Line 4 .* second frame"),
        ("1\n\nH 0 0\n", "Line 3 .* three coordinates"),
        ('1\npbc="T T T"\nH 0 0 0\n', "Line 2 .* periodic"),
        ("H 0 0 0\n", "Line 1 .* number of atoms"),
    ],
)
def test_an_ambiguous_xyz_file_is_refused_by_line(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(torchqmc.InputError, match=cause):
        torchqmc.Molecule.from_xyz(tmp_path / "a")
