import contextlib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import random_positions

from torchqmc import InputError, Molecule
from torchqmc.systems.elements import SYMBOLS
from torchqmc.systems.geometry import parse_atoms


@given(st.lists(st.sampled_from(SYMBOLS), min_size=1, max_size=5), st.sampled_from([";", "\n", " ;\n "]), st.booleans())
def test_atoms_are_read_back(symbols, separator, lower):
    positions = np.random.default_rng(len(symbols)).normal(size=(len(symbols), 3)) * 5
    text = separator.join(f"{s}\t{x!r} {y!r}  {z!r}" for s, (x, y, z) in zip(symbols, positions.tolist(), strict=True))
    read = parse_atoms(text.lower() if lower else text)
    assert [SYMBOLS[number - 1] for number in read.numbers] == symbols
    np.testing.assert_array_equal(read.positions, positions)


@given(st.text("HeLi 0123.;-naf\n", max_size=30))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_atoms(text).in_bohr()).all()


def test_angstrom():
    assert Molecule("H 0 0 0; H 0 0 0.7408481", unit="angstrom").nuclei[1, 2] == pytest.approx(1.4, abs=1e-6)


def test_default_spins():
    assert [Molecule(symbol).spin for symbol in SYMBOLS[:10]] == [1, 0, 1, 0, 1, 2, 3, 2, 1, 0]
    assert Molecule("O 0 0 0; H 0 0 1.8").spin == 1


def test_potential_of_h2_by_hand():
    positions = torch.tensor([[0.0, 3.0, 0.0], [0.0, 3.0, 4.0]], dtype=torch.float64).T[..., None]
    assert Molecule("H 0 0 0; H 0 0 4").potential(positions).item() == pytest.approx(-2 / 3 - 2 / 5 + 1 / 4 + 1 / 4)


@given(st.integers(1, 10), st.integers(1, 10), st.integers(-2, 1), st.integers(-1, 1))
def test_every_electron_gets_a_start(first, second, charge, excess):
    electrons = first + second - charge
    spin = int(np.clip(electrons % 2 + 2 * excess, -electrons, electrons))
    molecule = Molecule(f"{SYMBOLS[first - 1]} 0 0 0; {SYMBOLS[second - 1]} 0 0 3", charge=charge, spin=spin)
    positions = random_positions(molecule, 3)
    assert positions.shape == (3, electrons, 3)
    assert positions.isfinite().all()


@pytest.mark.parametrize(("symbol", "spin", "on_first"), [("H", 0, {-1, 1}), ("N", 0, {-3, 3}), ("N", 6, {3})])
def test_a_stretched_bond_starts_as_two_atoms(symbol, spin, on_first):
    molecule = Molecule(f"{symbol} 0 0 0; {symbol} 0 0 40", spin=spin)
    near = random_positions(molecule, 50)[..., 2] < 20
    assert (near.sum(1) == molecule.electrons // 2).all()
    assert set((near * (1 - 2 * molecule.spins)).sum(1).tolist()) == on_first
