import numpy as np
import pytest
import torch
from benchmarks.cases import BENZENE, C20
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import Function, trial

import torchqmc
from torchqmc import Molecule
from torchqmc.methods.forces.modes import internal_modes
from torchqmc.runtime.runtime import Runtime
from torchqmc.sampling.symmetry import shared_symmetry
from torchqmc.systems.point_group import PointGroup

ORDERS_AND_MODES = {
    "O 0 0 0; H 0 1.4 1.1; H 0 -1.4 1.1": (4, 2),
    "O 0 0 0; H 0 1.4 1.1; H 0 -1.41 1.1": (2, 3),
    "C 0 0 0; H 1 1 1; H 1 -1 -1; H -1 1 -1; H -1 -1 1": (24, 1),
    "C 0 0 0; O 0 0 2.2; O 0 0 -2.2": (16, 1),
    "H 0 0 0; C 0 0 2; N 0 0 4.2": (8, 2),
    "N 0 0 0; H 0 1.8 0.7; F 2 -1 0.6; Cl -2.5 -1 1": (1, 6),
    BENZENE: (24, 2),
    C20: (120, 1),
}


@given(st.sampled_from(list(ORDERS_AND_MODES)), st.integers(0, 1000))
def test_the_group_does_not_depend_on_the_frame_or_on_the_order_of_the_atoms(atoms, seed):
    """The coordinates are rounded, as in a file."""
    plain, rng = Molecule(atoms), np.random.default_rng(seed)
    order = rng.permutation(len(plain.numbers))
    nuclei = (Rotation.random(rng=rng).apply(plain.nuclei.numpy()[order]) + rng.normal(size=3)).round(5)
    group = PointGroup.of(Molecule([(plain.symbols[k], place) for k, place in zip(order, nuclei, strict=True)]))
    modes = internal_modes(nuclei, group)
    assert (len(group.rotations), len(modes)) == ORDERS_AND_MODES[atoms]
    np.testing.assert_allclose(np.tensordot(modes, modes, ((1, 2), (1, 2))), np.eye(len(modes)), atol=1e-4)
    np.testing.assert_allclose(group.rotations[0], np.eye(3), atol=1e-12)


def test_atoms_with_different_pseudopotentials_are_different():
    core = Molecule("N", ecp="ccecp").pseudopotentials[0]
    assert len(PointGroup.of(Molecule("N 0 0 0; N 0 0 2", ecp=[core, None])).rotations) == 8


def tilted(positions):
    log = 0.3 * positions[..., 1].sum(1)
    return torch.ones_like(log), log


class Field(torchqmc.Potential):
    def forward(self, positions):
        return 0.01 * positions[1].sum(0)


@pytest.mark.parametrize(
    ("make", "added", "order", "equal_spins"),
    [
        (lambda: trial("water"), (), 4, True),
        (lambda: trial("water") * Function(tilted), (), 2, True),
        (lambda: trial("water"), (Field(),), 1, False),
        (lambda: trial("b_ecp"), (), 16, False),
    ],
)
def test_a_run_keeps_only_what_its_state_and_its_hamiltonian_share(make, added, order, equal_spins):
    psi = make()
    found = shared_symmetry(torchqmc.Hamiltonian(psi.system, *added), psi, Runtime(compile=False))
    assert (len(found.group.rotations), found.equal_spins) == (order, equal_spins)


@pytest.mark.slow
def test_a_histogram_that_is_averaged_has_the_same_density_with_a_smaller_error(monkeypatch):
    """The chi-square of the difference also shows that both error bars are honest."""
    psi = trial("water", "none")
    options = {"distribution": "variational", "walkers": 200, "steps": 1000, "settings": {"density.spacing": 0.7}}
    averaged = torchqmc.density(psi.system, psi, seed=1, **options)
    monkeypatch.setattr("torchqmc.sampling.symmetry.LARGEST_CHANGE", -1)
    plain = torchqmc.density(psi.system, psi, seed=2, **options)
    full = averaged.mean > 0.01
    assert 0.3 < np.median(averaged.error[full] / plain.error[full]) < 0.5
    assert 0.7 < np.mean(((averaged.mean - plain.mean)[full] / np.hypot(averaged.error, plain.error)[full]) ** 2) < 1.5
