import numpy as np
import pytest
from pyscf import gto, scf

from torchqmc.meanfield.gaussian import core_grid


@pytest.mark.parametrize("cartesian", [False, True])
@pytest.mark.parametrize(
    ("atoms", "basis", "ecp", "on_grid"),
    [
        ("O 0 0 0; H 0 1.4 1.1; H 0 -1.4 1.1", "ccecp-cc-pvdz", "ccecp", True),
        ("Ag 0 0 0; F 1 2 3", "def2-svp", {"Ag": "def2-svp"}, True),
        ("Cu 0 0 0; H 0 0 2.8", "lanl2dz", {"Cu": "lanl2dz"}, True),
        ("K 0 0 0; F 0 0 4.1", {"K": "sbkjc", "F": "cc-pvdz"}, {"K": "sbkjc"}, False),
    ],
)
def test_the_grid_gives_pyscfs_matrix_or_leaves_it_to_pyscf(monkeypatch, atoms, basis, ecp, on_grid, cartesian):
    monkeypatch.setattr(core_grid, "FEWEST_ATOMS", 1)
    mol = gto.M(atom=atoms, basis=basis, ecp=ecp, unit="bohr", cart=cartesian, verbose=0)
    difference = np.abs(core_grid.core_hamiltonian(mol) - scf.hf.get_hcore(mol)).max()
    assert difference < 1e-6
    assert (difference > 1e-14) == on_grid
