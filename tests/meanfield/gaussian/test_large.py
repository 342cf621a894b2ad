"""What makes a large molecule cheap: the compact fit of its integrals, and localised orbitals."""

import numpy as np
import pytest
import torch
from pyscf import gto, scf
from support import gaussian_state, random_positions

import torchqmc
from torchqmc.meanfield.gaussian import compact_fit, localization
from torchqmc.meanfield.gaussian import scf as our_scf
from torchqmc.settings import OrbitalSettings
from torchqmc.wavefunctions.slater.determinant import Slater

TRIMER = "; ".join(f"O {x} 0 0; H {x + 0.3} 1.4 1.1; H {x} -1.4 1.1" for x in (0, 5.6, 14))


@pytest.mark.parametrize("charge", [0, 2])
def test_the_compact_fit_gives_the_matrices_and_the_energy_of_pyscf(charge, monkeypatch):
    monkeypatch.setattr(compact_fit, "LARGEST_DENSE", 0)
    mol = gto.M(atom=TRIMER, unit="bohr", basis="ccecp-cc-pvdz", ecp="ccecp", charge=charge, verbose=0)
    theirs, ours = (scf.RHF(mol).density_fit("weigend") for _ in range(2))
    (fit := compact_fit.CompactFit.of(mol, "weigend")).serve(ours.with_df)
    density = theirs.get_init_guess()
    indefinite = np.stack([density, density - density.diagonal().mean() * np.eye(mol.nao)])
    assert 0 < abs(ours.get_k(dm=indefinite) - theirs.get_k(dm=indefinite)).max() < 3e-4
    assert ours.energy_tot(density) == pytest.approx(theirs.energy_tot(density), abs=2e-5)
    assert (fit._places < 0).mean() > 0.2


def test_a_table_that_would_not_fit_the_memory_is_left_to_pyscf(monkeypatch):
    monkeypatch.setattr(compact_fit, "LARGEST_DENSE", 0)
    monkeypatch.setattr(compact_fit, "capacity", lambda _: 1e6)
    mol = gto.M(atom=TRIMER, unit="bohr", basis="ccecp-cc-pvdz", ecp="ccecp", verbose=0)
    assert compact_fit.CompactFit.of(mol, "weigend") is None


@pytest.mark.slow
@pytest.mark.parametrize(("method", "spin"), [("hf", 0), ("uks", 2), ("camb3lyp", 0)])
def test_it_leads_to_the_same_solution(method, spin, monkeypatch):
    monkeypatch.setattr(our_scf, "LARGEST_EXACT_BASIS", 0)
    system = torchqmc.Molecule("C 0 0 0; H 0 1.8 1; H 0 -1.8 1; He 0 0 9", ecp="ccecp", spin=spin)
    theirs = torchqmc.scf(system, basis="vdz", method=method)
    monkeypatch.setattr(compact_fit, "LARGEST_DENSE", 0)
    ours = torchqmc.scf(system, basis="vdz", method=method)
    assert 0 < abs(ours.energy.mean - theirs.energy.mean) < 1e-5 and ours.warnings == theirs.warnings


def test_localised_orbitals_are_short_and_lose_no_more_than_is_stated():
    state = gaussian_state("chain")
    filled, overlap = state.orbitals[0][: state.system.up], state.basis.overlap()
    found = localization.localized(state.basis, filled)
    shared = found @ overlap @ filled.T
    loss = len(filled) - np.trace(np.linalg.solve(found @ overlap @ found.T, shared @ shared.T))
    assert 0 < loss < localization.LOSS * len(filled) and np.count_nonzero(found) < found.size / 3


def test_they_give_the_same_function_with_the_same_sign_and_norm():
    state, settings = gaussian_state("chain"), OrbitalSettings(cusp_correction=False)
    ours, theirs = (Slater(state.system, make(settings)[0]) for make in (state.for_sampling, state.determinants))
    (sign, log), (their_sign, their_log) = (psi(random_positions(state.system, 20)) for psi in (ours, theirs))
    assert 0 < (log - their_log).abs().median() < 0.05 and torch.sum(sign == their_sign) >= 19
