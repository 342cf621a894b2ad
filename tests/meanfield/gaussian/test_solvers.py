import sys

import pytest
from pyscf import dft
from support import result
from support.peers import calculation, molecule

import torchqmc
from torchqmc.expansions.expansion import Expansion


def test_a_stretched_bond_parts_its_spins():
    apart, atom = (
        torchqmc.scf(torchqmc.Molecule(atoms), method="uhf", basis="vdz") for atoms in ("H 0 0 0; H 0 0 12", "H")
    )
    assert apart.energy.mean == pytest.approx(2 * atom.energy.mean, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        (["orbitals.xc=pbe"], lambda mol: dft.RKS(mol, xc="pbe").run()),
        (["orbitals.method=uks", "orbitals.xc=lda"], lambda mol: mol.UKS(xc="slater,pw").run()),
        (["orbitals.method=casscf", "orbitals.natural=true"], lambda mol: mol.RHF().run().CASSCF(4, 2).run()),
        (["orbitals.method=cisd"], lambda mol: mol.RHF().run().CISD().run()),
    ],
)
def test_methods_from_the_command_line(command, keys, reference):
    command("task=scf", "system=be", "orbitals=gaussian", "orbitals.basis=6-31g", "output=out", *keys)
    assert result("out")["energy"]["mean"] == pytest.approx(reference(molecule("Be", "6-31g")).e_tot, abs=1e-5)


def test_natural_orbitals_shorten_an_expansion():
    helium = torchqmc.Molecule("He")
    plain, natural = (torchqmc.scf(helium, method="cisd", natural=natural) for natural in (False, True))
    assert natural.energy.mean == pytest.approx(plain.energy.mean, abs=1e-7)
    sizes = [len(Expansion.truncated(state.amplitudes, 1e-4, 1000, True).up) for state in (natural, plain)]
    assert sizes[0] == 14 < sizes[1]


def test_a_users_object_must_describe_the_system():
    with pytest.raises(torchqmc.InputError, match="another system"):
        torchqmc.trial_wavefunction(torchqmc.Molecule("C"), orbitals=calculation("rohf with bfd"))
    carbon = torchqmc.Molecule("C", ecp="bfd")
    assert torchqmc.trial_wavefunction(carbon, orbitals=calculation("rohf with bfd"), optimize=False).system is carbon


def test_without_the_extra_the_error_says_what_to_install(command, monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == "pyscf"]:
        monkeypatch.setitem(sys.modules, name, None)
    for preset in ("h2o", "o_bfd"):
        with pytest.raises(SystemExit, match=r"torchqmc\[molecules\]"):
            command(f"system={preset}")
