import numpy as np
import pytest
from pyscf import ci, fci, mcscf, scf
from support import random_positions
from support.peers import bare, molecule

from torchqmc.wavefunctions.base import to_kernel_layout


@pytest.mark.parametrize("kind", ["singlet", "triplet", "doublet", "cisd", "ucisd"])
def test_the_table_method_equals_the_sum_of_determinants(kind):
    mol = molecule(
        "Li 0 0 0; H 0.5 0 3; He 2 1 0",
        "sto-3g",
        spin={"triplet": 2, "doublet": 1, "ucisd": 2}.get(kind, 0),
        charge=kind == "doublet",
    )
    field = (scf.UHF if kind == "ucisd" else scf.RHF)(mol).run()
    if "cisd" in kind:
        solved = ci.CISD(field).run()
        vector = solved.to_fcivec(solved.ci, mol.nao, mol.nelec)
    else:
        solved = mcscf.CASCI(field, mol.nao, mol.nelec).run()
        vector = solved.ci
    psi = bare(solved, cutoff=0, determinants=10_000)
    positions = random_positions(psi.system)
    functions = mol.eval_ao("GTOval", positions.flatten(0, 1).numpy()).reshape(len(positions), -1, mol.nao)
    up, down = (
        np.linalg.det((part @ orbitals)[..., fci.cistring.gen_occslst(range(mol.nao), part.shape[1])].swapaxes(1, 2))
        for part, orbitals in zip(
            np.split(functions, [mol.nelec[0]], 1), np.broadcast_to(solved.mo_coeff, (2, mol.nao, mol.nao)), strict=True
        )
    )
    sign, log = psi(positions)
    np.testing.assert_allclose(
        sign * log.exp(), np.einsum("wa,ab,wb->w", up, vector.reshape(up.shape[1], -1), down), rtol=2e-3
    )
    assert (len(psi.coefficients) < len(psi.expansion.up)) == (kind != "ucisd")
    np.testing.assert_allclose(psi.coefficients @ psi.components(to_kernel_layout(positions))[1], 1)
