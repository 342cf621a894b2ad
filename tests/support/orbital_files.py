"""Orbital files, and the comparison of what was read with PySCF's own orbitals."""

import importlib.util
import re
from functools import cache
from pathlib import Path

import numpy as np
import torch
from hypothesis import strategies as st
from pyscf import gto, scf

import torchqmc
from support.runs import ROOT
from support.systems import random_positions

INPUTS = ROOT / "tests" / "inputs"
IODATA = Path(importlib.util.find_spec("iodata").origin).parent / "test" / "data"
"""Files that the programs themselves wrote, which IOData installs."""


@cache
def lithium_hydride():
    return scf.RHF(gto.M(atom="Li 0 0 0; H 0 0 3.015", unit="bohr", basis="sto-3g", verbose=0)).run()


def assert_same(path, calculation, **options):
    ours, theirs = torchqmc.load_orbitals(path, **options), torchqmc.load_orbitals(calculation)
    first, second = (
        torchqmc.trial_wavefunction(theirs.system, orbitals=state, jastrow="none") for state in (ours, theirs)
    )
    positions = random_positions(theirs.system)
    torch.testing.assert_close(first(positions).log, second(positions).log, rtol=0, atol=1e-5)
    return ours


def orbital_values(state):
    """`[orbitals, points]` of the up spin, at the points of `pyscf_values`."""
    return state.orbitals[0] @ np.transpose([state.basis.at(point) for point in _points()])


def pyscf_values(mol, orbitals):
    return (mol.eval_gto("GTOval", _points()) @ orbitals).T


def _points():
    return np.random.default_rng(0).normal(size=(6, 3))


@st.composite
def resaved(draw, text):
    """The bytes of `text` with another letter case, spacing, line end, exponent letter and encoding."""
    text = re.sub(r"(?<=\d)[eE](?=[-+]\d)", draw(st.sampled_from("ED")), text)
    text = draw(st.sampled_from([str, str.upper, str.lower]))(text)
    text = re.sub(" +", draw(st.sampled_from([" ", "\t", "   ", "\N{NO-BREAK SPACE}"])), text)
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r", " \n\n", "\n  "])))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])))


@st.composite
def damaged(draw, text):
    """`text` with a few of its words or lines replaced."""
    words = re.split(r"(\s+)", text)
    junk = st.sampled_from(["", "\n", "0", "-1", "7", "1e308", "1e-320", "nan", "999999999", "x", "=", "[MO]", "N="])
    for index, word in draw(st.lists(st.tuples(st.integers(0, len(words) - 1), junk), min_size=1, max_size=3)):
        words[index] = word
    return "".join(words)
